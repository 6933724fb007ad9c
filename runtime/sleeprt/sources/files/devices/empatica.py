"""An Empatica E4 session: a file for each signal, which starts with the Unix time and the rate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.kinds import BEATS, HEART_RATE
from sleeprt.base.limits import MIN_PULSE_RATE_HZ
from sleeprt.sources.files.clocks import is_unix_time
from sleeprt.sources.files.columns import Column, Sheet, find_columns, read_columns
from sleeprt.sources.files.heart_table import traces_source
from sleeprt.sources.files.moments import utc_moment
from sleeprt.sources.files.traces import MotionRows
from sleeprt.sources.source import ArraySource, Channel

MAIN_FILES, MOTION_FILE = ("bvp.csv", "ibi.csv", "hr.csv"), "acc.csv"  # the best first
_FEWEST_IBI_BYTES = 400  # a loose band leaves that file all but empty


def main_file(sizes: Mapping[str, int]) -> str | None:
    """The best file of a session. `sizes` maps lower-case names to bytes."""
    found = [name for name in MAIN_FILES if name in sizes]
    return min(found, key=lambda name: name == "ibi.csv" and sizes[name] < _FEWEST_IBI_BYTES, default=None)


def _after_blanks(column: Column) -> Floats:
    return column.values[np.isfinite(column.values).argmax() :] if len(column.values) else column.values


def is_empatica(column: Column) -> bool:
    values = _after_blanks(column)
    return len(values) > 2 and is_unix_time(values[0]) and not any(map(is_unix_time, values[1:3]))


def empatica_source(name: str, columns: Sequence[Column], rate_hz: float | None) -> ArraySource:
    values = _after_blanks(columns[0])
    start, stated_hz, values = utc_moment(values[0]), values[1], values[2:]
    if len(columns) == 1 and stated_hz == 1:
        signals = [(Column("HR", values), HEART_RATE.name)]
        return traces_source(name, signals, np.arange(len(values), dtype=float), len(values), start)
    if len(columns) > 1 or stated_hz < MIN_PULSE_RATE_HZ:
        raise InputError(
            f"{name} is from an Empatica session, but holds no heart data. Give that session's BVP.csv or IBI.csv; "
            "the ACC.csv beside it is then joined."
        )
    if rate_hz is None and not stated_hz <= 2048:
        raise InputError(f"{name} lacks the rate that Empatica writes below the start. State it with --rate 64.")
    source = ArraySource(name, [Channel("BVP", rate_hz or float(stated_hz))], [values])
    source.start = start
    return source


def read_empatica_beats(sheet: Sheet, rate_hz: float | None) -> ArraySource | None:
    """Below the start and `IBI`, each row has a beat's seconds from the start, and its interval."""
    titled = (at for at, row in enumerate(sheet.rows[:20]) if len(row) == 2 and row[1].upper() == "IBI")
    if (at := next(titled, None)) is None or not sheet.rows[at][0][:1].isdigit():
        return None
    first = replace(sheet, rows=[sheet.rows[at][:1]], head=[(sheet.head[at][0], sheet.rows[at][0])], rest=iter(()))
    (start_s,) = read_columns(replace(first, separator="\t"), 0, {0: ""}, 1)[0].values
    clock, beats = read_columns(sheet, at + 1, {0: "", 1: "IBI"}, 2)
    rows = np.argsort(clock.values)[: np.count_nonzero(~np.isnan(clock.values))]
    signals, times_s = [(replace(beats, values=beats.values[rows]), BEATS.name)], clock.values[rows]
    start = utc_moment(start_s) if is_unix_time(start_s) else None
    return traces_source(sheet.name, signals, times_s, times_s.max(initial=0), start)


def empatica_motion(sheet: Sheet) -> MotionRows:
    columns = find_columns(sheet)
    axes = [_after_blanks(column) for column in columns]
    if len(columns) != 3 or not all(map(is_empatica, columns)) or len(set(map(len, axes))) > 1 or not axes[0][1] >= 1:
        raise InputError(f"{sheet.name} is not three axes below a start and a rate. Download the session again.")
    return utc_moment(axes[0][0]), np.arange(len(axes[0]) - 2) / axes[0][1], [axis[2:] for axis in axes]
