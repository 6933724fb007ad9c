"""A table's one clock: which column it is, its unit, and where it lies on the calendar."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timezone

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.clock import NO_DATE, later
from sleeprt.base.errors import InputError
from sleeprt.tables.column import Column
from sleeprt.tables.header import Kind
from sleeprt.tables.times import (
    DAY_S,
    HOUR_S,
    UNIX_EPOCH,
    TimeFormat,
    unwrapped,
    with_months_settled,
)
from sleeprt.tables.titles import COUNTER_TITLE, END_TITLE, OTHER_MOMENT_TITLE, TIME_TITLE, UNITS_S

_UNIX_TIMES_S = (1e9, 4e9)  # 2001 to 2096
_UNIX_ZERO = UNIX_EPOCH.replace(tzinfo=timezone.utc)
_SERIAL_DAYS = (30_000, 70_000)  # a spreadsheet counts days from 1900
_UNIX_EPOCH_SERIAL = 25_569
_MIDNIGHT = datetime.combine(NO_DATE, datetime.min.time())
_ROWS_TO_JUDGE = 5000
_AMOUNT = re.compile(r"[0-9]+(?:\.[0-9]+)?")


@dataclass(frozen=True)
class Clock:
    column: Column
    times: Floats  # of the rows, in `unit`; NaN where a row has none
    unit: str = "seconds"  # empty if nothing in the file tells it
    zero: datetime | None = None  # the moment at which `times` would be 0
    is_written: bool = False  # as dates or times of day, and not as a count of some unit

    @property
    def has_date(self) -> bool:
        return self.zero is not None and self.zero.date() != NO_DATE

    @property
    def may_change_for_summer(self) -> bool:
        if self.column.kind is Kind.TIME and self.column.time_format.is_minutes:
            return False
        return self.is_written and self.zero is not None and self.zero.tzinfo is None

    def in_seconds(self, unit_s: float) -> "Clock":
        """For a clock whose unit the reader has had to guess."""
        return replace(
            self, times=self.times if unit_s == 1 else self.times * unit_s, unit="seconds"
        )

    def moment(self, at_s: float) -> datetime | None:
        with suppress(OverflowError, ValueError):
            return self.zero and later(self.zero, at_s)
        return None


def is_unix_time(seconds: float | None) -> bool:
    return seconds is not None and _UNIX_TIMES_S[0] < seconds < _UNIX_TIMES_S[1]


def utc_moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, timezone.utc)


def _known(column: Column) -> Floats:
    values = column.values[:_ROWS_TO_JUDGE]
    return values[np.isfinite(values)]


def counts_rows(column: Column) -> bool:
    if column.kind is not Kind.NUMBER or TIME_TITLE.search(column.words):
        return False
    values = _known(column)
    if len(values) < 3 or is_unix_time(values[0]):
        return False
    return bool(np.mean(np.abs(np.diff(values)) == 1) > 0.9)


def tells_time(column: Column) -> bool:
    """Whether a column holds times of any kind, or counts the rows. Such a column is no signal."""
    if column.kind in (Kind.TIME, Kind.DATE):
        return True
    if column.kind is not Kind.NUMBER:
        return False
    if TIME_TITLE.search(column.words) or counts_rows(column):
        return True
    steps = np.diff(_known(column))
    return len(steps) > 1 and bool(np.mean(steps >= 0) > 0.99 and np.mean(steps > 0) > 0.3)


def best_clock(columns: Sequence[Column]) -> Column | None:
    """Of the columns that tell the time, the one that tells best when each row was measured."""

    def rank(column: Column) -> tuple[bool, bool, bool, int, bool]:
        is_titled = column.kind is Kind.TIME or TIME_TITLE.search(column.words)
        return (
            bool(OTHER_MOMENT_TITLE.search(column.words)),
            bool(END_TITLE.search(column.words)),
            not is_titled,
            -len(np.unique(_known(column))),  # a phone stamps a whole packet with one time
            column.kind is Kind.TIME and not column.time_format.date,
        )

    candidates = [
        column
        for column in columns
        if column.kind is not Kind.DATE and not COUNTER_TITLE.fullmatch(column.words)
    ]
    return min(candidates, key=rank, default=None)


def date_column_for(clock: Column, columns: Sequence[Column]) -> Column | None:
    """The column that holds the dates of a column of times of day."""
    if clock.kind is not Kind.TIME or clock.time_format.date or clock.time_format.is_minutes:
        return None
    dates = (each for each in columns if each.kind is Kind.DATE)
    return next((each for each in dates if not OTHER_MOMENT_TITLE.search(each.words)), None)


def refuse_unread_times(columns: Sequence[Column]) -> None:
    """For a table in which no clock was found. What may be one must not be passed over."""
    for column in columns:
        if column.kind is not Kind.WORD:
            continue
        found = [_AMOUNT.findall(cell[:60]) for cell in column.sample]
        amounts = [tuple(map(float, each)) for each in found if each]
        rises = len(amounts) > 3 and amounts == sorted(set(amounts))
        if 2 * len(amounts) > len(found) and (rises or TIME_TITLE.search(column.words)):
            raise unread_times(column)


def unread_times(column: Column) -> InputError:
    fix = "Write them as plain numbers or as hh:mm:ss"
    if "sample" in column.words:
        fix = "Divide that by the rate"
    return InputError(
        f"{column.table_name}: {column.name} may hold times, but {column.sample[0][:60]!r} is not "
        f"understood. {fix}, and put the unit in the title, as in onset (seconds); or delete it."
    )


def read_clock(column: Column, dates: Column | None = None) -> Clock:
    """From all the `values` of the column, and of the dates beside it."""
    if column.kind is Kind.TIME:
        return _written_clock(column, dates)
    values = column.values
    sample = values[:: len(values) // _ROWS_TO_JUDGE + 1]
    sample = sample[np.isfinite(sample)]
    if not len(sample):
        return Clock(column, values)
    unit = column.time_unit
    median = float(np.median(sample))
    for unix_unit, unit_s in UNITS_S.items():
        if unit in ("", unix_unit) and unit_s <= 1 and is_unix_time(median * unit_s):
            seconds = values if unit_s == 1 else values * unit_s
            seconds[seconds < _UNIX_TIMES_S[0]] = np.nan  # the zero of a row with no time
            return Clock(column, seconds, zero=_UNIX_ZERO)
    if unit in UNITS_S:
        return Clock(column, values, "").in_seconds(UNITS_S[unit])
    if _are_digits_of_a_clock(_known(column)):
        raise unread_times(column)
    return _spreadsheet_clock(column, sample) or Clock(column, values, unit)


def _are_digits_of_a_clock(values: Floats) -> bool:
    """234059 is followed by 234100. No count of seconds always skips from 59 to 100."""
    seconds = values % 100
    minutes = values // 100 % 100
    has_enough = len(np.unique(values)) > 20 and len(np.unique(minutes)) > 6
    return has_enough and bool(seconds.max() < 60 and minutes.max() < 60)


def _spreadsheet_clock(column: Column, sample: Floats) -> Clock | None:
    """A spreadsheet turns a date into days since 1900, and a time of day into a share of one."""
    if len(sample) < 2 or not (sample % 1).any():
        return None
    first, last = sample.min(), sample.max()
    step_s = np.median(np.abs(np.diff(_known(column)))) * DAY_S
    if _SERIAL_DAYS[0] < first and last < min(first + 31, _SERIAL_DAYS[1]):
        seconds = np.round((column.values - _UNIX_EPOCH_SERIAL) * DAY_S, 4)
        zero = UNIX_EPOCH
    elif first >= 0 and last < 2 and len(sample) > 2 and 0.9 < step_s < 61:
        seconds = unwrapped(column.values * DAY_S, DAY_S)
        zero = _MIDNIGHT
    else:
        return None
    if np.allclose(sample, sample.round(4), rtol=0, atol=1e-9):
        raise InputError(
            f"{column.table_name}: its serial dates are too rounded to give seconds. "
            "Save them as hh:mm:ss."
        )
    return Clock(column, seconds, zero=zero, is_written=True)


def _written_clock(column: Column, dates: Column | None) -> Clock:
    written = column.time_format
    seconds = column.values
    if written.is_minutes:
        return Clock(column, unwrapped(seconds, HOUR_S), is_written=True)
    if dates:
        written = replace(written, date=dates.sample[0])
        seconds = seconds + _filled_down(dates.values)
    seconds = with_months_settled(seconds, written, column.table_name)
    seconds = _past_midnight(seconds, written)
    zero = UNIX_EPOCH if written.date else _MIDNIGHT
    if written.zone:
        zero = zero.replace(tzinfo=timezone.utc).astimezone(written.zone)
    return Clock(column, seconds, zero=zero, is_written=True)


def _filled_down(values: Floats) -> Floats:
    """People write a date only in its first row."""
    rows = np.where(np.isfinite(values), np.arange(len(values)), 0)
    return values[np.maximum.accumulate(rows)]


def _past_midnight(seconds: Floats, written: TimeFormat) -> Floats:
    """Some files have no date, and some repeat the evening's all night."""
    known_s = seconds[np.isfinite(seconds)]
    if not len(known_s) or np.ptp(known_s) < 10 * HOUR_S:
        return seconds
    if written.date and known_s.min() // DAY_S < known_s.max() // DAY_S:
        return seconds
    # A clock with no AM and PM goes from 12:59 to 1:00, in the night.
    drops_s = -np.diff(known_s)
    n_half_days = np.count_nonzero((drops_s > 10 * HOUR_S) & (drops_s < 12 * HOUR_S))
    if n_half_days == 1 and known_s.max() % DAY_S < 13 * HOUR_S:
        return unwrapped(seconds, DAY_S / 2) + DAY_S / 2
    if written.date and not (drops_s > DAY_S / 2).any():
        return seconds
    return unwrapped(seconds, DAY_S)


def on_calendar(clock: Clock, others: Sequence[Column]) -> Clock:
    """A sensor's clock may count from anywhere. Another column can tell when its rows were."""
    if clock.is_written:
        return clock
    walls = [read_clock(each) for each in others if each is not clock.column]
    walls = [
        wall for wall in walls if wall.zero and not OTHER_MOMENT_TITLE.search(wall.column.words)
    ]
    if clock.zero:  # Unix time; but written dates show the sleeper's own time of day
        walls = [wall for wall in walls if wall.is_written and wall.has_date]
    wall = max(walls, key=lambda wall: (wall.has_date, wall.is_written), default=None)
    if wall is None:
        return clock
    n_rows = min(len(wall.times), len(clock.times))
    ahead_s = wall.times[:n_rows] - clock.times[:n_rows]
    first_ahead_s = next(iter(ahead_s[np.isfinite(ahead_s)]), math.nan)
    return replace(clock, zero=wall.moment(first_ahead_s) or clock.zero)


def moment_in(text: str) -> datetime | None:
    """The moment that a header states. With no date, its date is `NO_DATE`."""
    column = Column("", 0, "", [text.strip()], [1])
    if column.kind is not Kind.TIME:
        return None
    clock = read_clock(column)
    return clock.moment(clock.times[0])
