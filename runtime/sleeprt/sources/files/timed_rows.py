"""The rows of a recording's table, on its clock."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.files.resampling import mean_rate_hz
from sleeprt.tables.clock import Clock, on_calendar
from sleeprt.tables.clock_faults import (
    refuse_two_passes,
    repeated_rows,
    without_strays,
    without_summer_time,
)
from sleeprt.tables.column import Column
from sleeprt.tables.header import Kind
from sleeprt.tables.times import HOUR_S
from sleeprt.tables.titles import UNITS_S

log = logging.getLogger(__name__)

PLAUSIBLE_WAVE_HZ = (8, 5000)
_FAST_UNITS = ("nanoseconds", "microseconds", "milliseconds", "seconds")
_ROWS_TO_JUDGE = 100_000


@dataclass
class Signal:
    label: str
    values: Floats
    kind: str = ""  # of a slow signal: beats, heart_rate, activity or motion
    unit: str = ""


def select_rows(signals: Sequence[Signal], rows: slice | Ints | Mask) -> None:
    for signal in signals:
        signal.values = signal.values[rows]


def rows_per_unit(clock: Clock) -> float:
    times = clock.times[:_ROWS_TO_JUDGE]
    return mean_rate_hz(np.sort(times[np.isfinite(times)]))


def wave_unit(clock: Clock) -> str:
    """The clock's unit, or else the one that gives a believable sampling rate.

    Empty if none does.
    """
    if clock.unit:
        return clock.unit
    per_unit = rows_per_unit(clock)
    lowest_hz, highest_hz = PLAUSIBLE_WAVE_HZ
    fitting = (unit for unit in _FAST_UNITS if lowest_hz <= per_unit / UNITS_S[unit] < highest_hz)
    return next(fitting, "")


def slow_unit(clock: Clock) -> str:
    """As `wave_unit`, for rows that may be minutes apart."""
    if clock.unit == "seconds":
        return clock.unit
    times = clock.times[np.isfinite(clock.times)]
    mean_step = float(np.ptp(times)) / (len(times) - 1)
    step = min(mean_step, float(np.percentile(np.abs(np.diff(times)), 75)) or mean_step)
    if "epoch" in clock.column.words and step <= 20:
        return "epochs"
    # Five and ten minutes are usual steps. Read as milliseconds, they would pass for a wave's.
    if step in (300, 600):
        return "seconds"
    return next((unit for unit in reversed(_FAST_UNITS) if step * UNITS_S[unit] < 200), "")


@dataclass
class RowTimes:
    seconds: Floats  # in the order of the rows, each known
    clock: Clock
    how: str
    was_newest_first: bool

    def start(self, at_s: float) -> datetime | None:
        """A time of day within a minute of 0:00 counts the time elapsed."""
        if not self.clock.has_date and self.clock.is_written and self.seconds[0] < 60:
            return None
        return self.clock.moment(at_s)

    def agrees_with(self, rate_hz: float | None) -> bool:
        """Where they differ, the user's `--rate` counts."""
        own_hz = rows_per_unit(self.clock)
        if rate_hz is None or abs(own_hz / rate_hz - 1) < 0.1:
            return True
        name = self.clock.column.table_name
        log.warning("%s: its times say %.4g Hz; ignoring them for --rate %g", name, own_hz, rate_hz)
        return False


def row_times(
    clock: Clock, unit: str, signals: Sequence[Signal], other_clocks: Sequence[Column] = ()
) -> RowTimes | None:
    """Repair the clock, and leave `signals` with only the rows that count. None if it stands still.

    `unit` is the clock's own, or the reader's guess.
    """
    name = clock.column.table_name
    how = f"times in {clock.column.name}"
    if not clock.is_written:
        how += f" in {clock.column.time_unit or unit}"
    if clock.unit != "seconds":
        clock = clock.in_seconds(EPOCH_S if unit == "epochs" else UNITS_S[unit])
    clock = on_calendar(clock, other_clocks)

    seconds = clock.times
    known = np.flatnonzero(np.isfinite(seconds[:_ROWS_TO_JUDGE]))
    early_steps_s = np.diff(seconds[known])
    if not early_steps_s.any():
        return None
    is_newest_first = bool(np.sum(early_steps_s < 0) > 2 * np.sum(early_steps_s > 0))
    if is_newest_first:
        seconds = seconds[::-1]
        select_rows(signals, slice(None, None, -1))

    repeated = repeated_rows(seconds, [signal.values for signal in signals], name)
    if len(repeated):
        is_kept = np.ones(len(seconds), bool)
        is_kept[repeated] = False
        seconds = seconds[is_kept]
        select_rows(signals, is_kept)
    if _jumps(seconds):
        seconds = without_strays(seconds, name)
        if clock.may_change_for_summer:
            seconds = without_summer_time(seconds, name)
        refuse_two_passes(seconds, name)
    seconds = _with_every_row_timed(seconds, signals)
    if has_only_minutes(clock):
        seconds = _spread_over_their_minutes(seconds)
    return RowTimes(seconds, replace(clock, times=seconds), how, is_newest_first)


def _jumps(seconds: Floats) -> bool:
    steps_s = np.diff(seconds)
    return bool(
        np.fmin.reduce(steps_s, initial=0) < -1 or np.fmax.reduce(steps_s, initial=0) > HOUR_S - 2
    )


def _with_every_row_timed(seconds: Floats, signals: Sequence[Signal]) -> Floats:
    """A row with no time lies evenly between its neighbours. At either end, it is left out."""
    is_known = np.isfinite(seconds)
    if is_known.all():
        return seconds
    known = np.flatnonzero(is_known)
    unknown = np.flatnonzero(~is_known)
    seconds[unknown] = np.interp(unknown, known, seconds[known])
    inner = slice(known[0], known[-1] + 1)
    select_rows(signals, inner)
    return seconds[inner]


def _spread_over_their_minutes(seconds: Floats) -> Floats:
    """A spreadsheet drops the seconds, so that many rows share a minute."""
    firsts = np.flatnonzero(np.diff(seconds, prepend=np.nan) != 0)
    counts = np.diff(firsts, append=len(seconds))
    places = np.arange(len(seconds)) - np.repeat(firsts, counts)
    spread_s: Floats = seconds + 60 * places / np.repeat(counts, counts)
    return spread_s


def has_only_minutes(clock: Clock) -> bool:
    return clock.column.kind is Kind.TIME and not clock.column.time_format.has_seconds
