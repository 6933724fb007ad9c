"""Which columns of a table tell the time, and in what unit."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.clock import NO_DATE
from sleeprt.base.text import header_key
from sleeprt.sources.files.columns import Column
from sleeprt.sources.files.irregular import mean_rate_hz
from sleeprt.sources.files.moments import (
    DAY_S,
    HOUR_S,
    UNIX_EPOCH,
    serial_seconds,
    time_of_day,
    unwrapped,
    utc_moment,
    without_clock_change,
)

log = logging.getLogger(__name__)

# These match casefolded text, in which the micro sign has become a Greek mu.
_TIME_NAME = re.compile(r".*(time|stamp|elapsed|zeit|temps).*|(t|ts|unix)?(s|secs?|seconds|[mnuμ]s|millis|\w+seconds)?")
_COUNTER_NAME = re.compile(r"|i|n|no|nr|id|idx|index|row|unnamed0|(sample|packet)(index|number|no|id|count(er)?)?")
_UNITS = (
    (1e-9, "nanoseconds", r"ns|nano\w*"),
    (1e-6, "microseconds", r"[uμ]s|micro\w*"),
    (1e-3, "milliseconds", r"ms|msec|milli\w*"),
    (1.0, "seconds", r"s|secs?|seconds"),
)
_SLOW_UNITS = ((30.0, "epochs of 30 s", r"epochs?"), (60.0, "minutes", r"min(ute)?s?"), (3600.0, "hours", r"h|hours?"))
PLAUSIBLE_HZ = (8, 5000)
_LONGEST_STEP_S, _LONGEST_GUESSED_STEP_S = 600.0, 200.0
_UNIX_TIMES_S = (1e9, 4e9)


def is_unix_time(seconds: float | None) -> bool:
    return seconds is not None and _UNIX_TIMES_S[0] < seconds < _UNIX_TIMES_S[1]


def unix_seconds(column: Column) -> Floats:
    """From Unix time in seconds or milliseconds. NaN for anything else, such as the zero of a first row."""
    seconds = np.where(column.values > 1000 * _UNIX_TIMES_S[0], column.values / 1000, column.values)
    return np.where((seconds > _UNIX_TIMES_S[0]) & (seconds < _UNIX_TIMES_S[1]), seconds, np.nan)


def moment_seconds(column: Column, name: str) -> Floats:
    """Counted on past midnight, and past a change of summer time."""
    seconds = unwrapped(column.values, column.wraps_at_s) if column.wraps_at_s else column.values
    return seconds if column.zone or column.wraps_at_s == HOUR_S else without_clock_change(seconds, name)


def with_serial_dates_read(column: Column) -> Column:
    """A spreadsheet may have turned the dates into days since 1900. Convert those to seconds."""
    key = header_key(column.name)
    seconds = serial_seconds(column.values) if key and (_TIME_NAME.fullmatch(key) or "date" in key) else None
    rate_hz = 0.0 if seconds is None else mean_rate_hz(np.sort(seconds[np.isfinite(seconds)]))
    if not 1 / 150 <= rate_hz < PLAUSIBLE_HZ[1]:
        return column
    return column if seconds is None else replace(column, values=seconds, is_moment=True, has_date=True)


def is_clock(column: Column) -> bool:
    key = header_key(column.name)
    if column.is_moment or (key and _TIME_NAME.fullmatch(key)):
        return True
    steps = np.diff(column.values[np.isfinite(column.values)])
    if len(steps) < 2:
        return False
    rising = bool(np.mean(steps >= 0) > 0.99 and np.mean(steps > 0) > 0.3)
    return rising or (bool(key) and bool(_COUNTER_NAME.fullmatch(key)) and bool(np.mean(steps == 1) > 0.9))


def clock_times_s(column: Column, name: str) -> Floats | None:
    """The column in seconds; None if it only counts rows, or if no unit gives a believable rate."""
    values = column.values[np.isfinite(column.values)]
    if len(values) < 2 or values[0] == values[-1]:
        return None
    if column.is_moment:
        return moment_seconds(column, name)
    if unit_s := _stated_unit_s(column, _UNITS):
        return column.values * unit_s
    return _in_guessed_unit(column, name, _fast_unit_s(column))


def _stated_unit_s(column: Column, units: Sequence[tuple[float, str, str]]) -> float | None:
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{column.name} {column.unit}").casefold())
    return next((unit_s for unit_s, _, pattern in units if any(re.fullmatch(pattern, word) for word in words)), None)


def _unix_unit_s(values: Floats) -> float | None:
    return next((unit_s for unit_s, _, _ in _UNITS if is_unix_time(float(np.median(values)) * unit_s)), None)


def _counts_rows(column: Column) -> bool:
    values = column.values[np.isfinite(column.values)]
    is_titled_so = column.name and _COUNTER_NAME.fullmatch(header_key(column.name))
    return bool(is_titled_so or np.mean(np.abs(np.diff(values)) == 1) > 0.9)


def _fast_unit_s(column: Column) -> float | None:
    per_unit = 0 if _counts_rows(column) else mean_rate_hz(np.sort(column.values[np.isfinite(column.values)]))
    return next((unit_s for unit_s, _, _ in _UNITS if PLAUSIBLE_HZ[0] <= per_unit / unit_s < PLAUSIBLE_HZ[1]), None)


def _in_guessed_unit(column: Column, name: str, unit_s: float | None) -> Floats | None:
    if unit_s is None:
        return None
    if unit_s != 1 and not is_unix_time(_first_s(column.values) * unit_s):
        unit = next(unit for each_s, unit, _ in (*_UNITS, *_SLOW_UNITS) if each_s == unit_s)
        log.info("%s: taking %s for times in %s", name, repr(column.name) if column.name else "a column", unit)
    return column.values * unit_s


def fast_rate_hz(column: Column) -> tuple[float, bool] | None:
    """The row rate, assuming a waveform, and whether the time unit was guessed."""
    values = np.sort(column.values[np.isfinite(column.values)])
    if len(values) < 2 or values[0] == values[-1]:
        return None
    if column.is_moment:
        return mean_rate_hz(values), False
    unit_s = (stated_s := _stated_unit_s(column, _UNITS)) or _fast_unit_s(column)
    return (mean_rate_hz(values) / unit_s, not stated_s and unit_s != 1) if unit_s else None


def slow_times_s(column: Column, name: str) -> Floats | None:
    """As `clock_times_s`, in a table that holds no wave. Its rows may be minutes apart."""
    values, key = column.values[np.isfinite(column.values)], header_key(column.name)
    if len(values) < 2 or values[0] == values[-1]:
        return None
    if column.is_moment:
        return moment_seconds(column, name)
    if unit_s := _stated_unit_s(column, _UNITS) or _unix_unit_s(values):
        return column.values * unit_s
    unit_s = _stated_unit_s(column, _SLOW_UNITS)
    if not (unit_s or (key and _TIME_NAME.fullmatch(key))) and (_counts_rows(column) or "step" in key):
        return None
    step = float(np.ptp(values)) / (len(values) - 1)
    step = min(step, float(np.percentile(np.abs(np.diff(values)), 75)) or step)  # gaps and shared stamps aside
    if unit_s and step * unit_s <= _LONGEST_STEP_S:
        return _in_guessed_unit(column, name, unit_s)
    fitting = (unit_s for unit_s, _, _ in reversed(_UNITS) if step * unit_s < _LONGEST_GUESSED_STEP_S)
    # Five and ten minutes are usual steps in seconds. Read as ms, they would escape the check for slow rows.
    return _in_guessed_unit(column, name, 1.0 if step in (300, 600) else next(fitting, None))


def steadiest(times_s: Sequence[Floats]) -> Floats:
    """A sensor's own clock is steadier than that of the phone which received the samples."""
    return min(times_s, key=lambda times: (np.mean(np.diff(times) <= 0), -len(np.unique(times))))


def first_moment(clocks: Sequence[Column], times_s: Sequence[Floats]) -> datetime | None:
    """By a column of dates, or else by Unix time, or else by a time of day."""
    firsts = [(column, _first_s(column.values)) for column in clocks]
    for column, first_s in firsts:
        if column.has_date and abs(first_s) < _UNIX_TIMES_S[1]:
            return (
                utc_moment(first_s).astimezone(column.zone) if column.zone else UNIX_EPOCH + timedelta(seconds=first_s)
            )
    if unix_s := [first_s for first_s in map(_first_s, times_s) if is_unix_time(first_s)]:
        return utc_moment(unix_s[0])
    # A clock that starts within a minute of 0:00 tells the time elapsed.
    walls_s = [
        first_s for column, first_s in firsts if column.wraps_at_s == DAY_S and not column.zone and first_s >= 60
    ]
    return datetime.combine(NO_DATE, time_of_day(walls_s[0])) + timedelta(seconds=walls_s[0] % 1) if walls_s else None


def _first_s(times_s: Floats) -> float:
    """Not the minimum, since a clock may be set back. The newest row may come first."""
    known_s = times_s[np.isfinite(times_s)]
    steps_s = np.diff(known_s)
    return float(known_s[-1 if np.sum(steps_s < 0) > np.sum(steps_s > 0) else 0]) if len(known_s) else np.nan
