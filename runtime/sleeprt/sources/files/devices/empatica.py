"""An Empatica E4 session: a file for each signal, which starts with the Unix time and the rate."""

from collections.abc import Mapping
from datetime import datetime

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MIN_PULSE_RATE_HZ
from sleeprt.sleep.kinds import BEATS, HEART_RATE
from sleeprt.sources.files.heart_table import traces_source
from sleeprt.sources.files.timed_rows import Signal
from sleeprt.sources.files.traces import MotionRows, check_duration
from sleeprt.sources.source import ArraySource, Channel
from sleeprt.tables.clock import is_unix_time, utc_moment
from sleeprt.tables.loading import load
from sleeprt.tables.numbers import number
from sleeprt.tables.table import Table
from sleeprt.tables.times import times

MAIN_FILES = ("bvp.csv", "ibi.csv", "hr.csv")  # the best first
MOTION_FILE = "acc.csv"
_FEWEST_IBI_BYTES = 400  # a loose band leaves that file all but empty


def main_file(sizes: Mapping[str, int]) -> str | None:
    """The best file of a session. `sizes` maps lower-case names to bytes."""
    found = [name for name in MAIN_FILES if name in sizes]
    if len(found) > 1 and found[0] == "ibi.csv" and sizes["ibi.csv"] < _FEWEST_IBI_BYTES:
        return found[1]
    return next(iter(found), None)


def _unix_s(cell: str) -> float | None:
    """Some exports write the start as a date, in UTC."""
    seconds = number(cell) or float(times([cell])[0])
    return seconds if is_unix_time(seconds) else None


def _start_row(table: Table) -> int | None:
    """Its cells all hold the start, or are the start and `IBI`.

    The next row holds small numbers.
    """
    for at, (_, cells) in enumerate(table.head[:5]):
        if _unix_s(cells[0]):
            if cells[1:] in (["IBI"], ["ibi"]):
                return at
            following = [number(row.cells[0]) for row in table.head[at + 1 : at + 3]]
            are_small = len(following) == 2 and all(
                each is not None and each < 1e9 for each in following
            )
            return at if are_small and all(map(_unix_s, cells)) else None
    return None


def fits(table: Table) -> bool:
    return _start_row(table) is not None


def _start_and_columns(table: Table, at: int, n_header_rows: int) -> tuple[datetime, list[Floats]]:
    first = table.head[at].cells
    table = table.retitled([""] * len(first), table.head[at + n_header_rows :])
    load(table, samples=table.columns[1:], clocks=table.columns[:1])
    return utc_moment(_unix_s(first[0]) or 0), [column.values for column in table.columns]


def read(table: Table, rate_hz: float | None) -> ArraySource:
    at = _start_row(table) or 0
    first = table.head[at].cells
    if first[-1].upper() == "IBI":  # each row has a beat's seconds from the start, and its interval
        start, (times_s, lengths_s) = _start_and_columns(table, at, 1)
        rows = np.argsort(times_s)[: np.count_nonzero(np.isfinite(times_s))]
        beats = Signal("IBI", lengths_s[rows], BEATS.name)
        return traces_source(
            table.name, [beats], times_s[rows], times_s[rows].max(initial=0), start
        )

    stated_hz = number(table.head[at + 1].cells[0]) or 0.0
    if len(first) > 1 or (stated_hz != 1 and stated_hz < MIN_PULSE_RATE_HZ):
        raise InputError(
            f"{table.name} is from an Empatica session, but holds no heart data. "
            "Give that session's BVP.csv or IBI.csv; the ACC.csv beside it is then joined."
        )
    if rate_hz is None and stated_hz > 2048:
        raise InputError(
            f"{table.name} lacks the rate that Empatica writes below the start. "
            "State it with --rate 64."
        )
    check_duration(table.name, table.n_pieces * len(table.head) / (rate_hz or stated_hz))
    start, (values,) = _start_and_columns(table, at, 2)
    if stated_hz == 1:
        heart_rate = Signal("HR", values, HEART_RATE.name)
        times_s = np.arange(len(values), dtype=float)
        return traces_source(table.name, [heart_rate], times_s, len(values), start)
    source = ArraySource(table.name, [Channel("BVP", rate_hz or stated_hz)], [values])
    source.start = start
    return source


def read_motion(table: Table) -> MotionRows:
    at = _start_row(table)
    rate_hz = 0.0
    if at is not None and len(table.head[at].cells) == 3:
        rate_hz = number(table.head[at + 1].cells[0]) or 0.0
    if at is None or rate_hz < 1:
        raise InputError(
            f"{table.name} is not three axes below a start and a rate. Download the session again."
        )
    start, axes = _start_and_columns(table, at, 2)
    return start, np.arange(len(axes[0])) / rate_hz, axes
