"""Dates, times of day, zones and changes of summer time, as recordings and scorings write them in text."""

import logging
import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time, timedelta, timezone

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.base.errors import InputError
from sleeprt.base.text import MISSING

log = logging.getLogger(__name__)

DAY_S, HOUR_S = 86_400, 3600
UNIX_EPOCH = datetime(1970, 1, 1)
MOMENT = re.compile(
    r"'?\[?(?:(\d{1,4})[-/. ]((?<! )\d\d?|[A-Z]{3,9})[-/. ](\d{1,4}),?[T ]+)?"
    r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?) ?([AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?\]?'?",
    re.IGNORECASE,
)
MINUTES = re.compile(r"(\d{1,4}):(\d\d[.,]\d+)")  # all that a spreadsheet keeps of a time with milliseconds
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)? ?(?:(?:UTC|GMT)?([+-](?:0\d|1[0-4]):?[0-5]\d)$|(Z|UTC|GMT)\b)?",
    re.IGNORECASE,
)
_DOTTED = re.compile(
    r"(?<![\d.])(\d\d?)[.h]([0-5]\d)[.m]([0-5]\d(?:[.,]\d+)?)s?(?= ?(?:[AP]M)?(?:Z|[-+]\d{4})?$)", re.IGNORECASE
)
_HALF_DAY = re.compile(r"(?<=[\d ])([AP])\. ?M\.?", re.IGNORECASE)
_DATE = re.compile(r"(?<![\d.:])(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d)(?!\d)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_LONGEST_CELL_CHARS = 60
_SERIAL_DAYS, _UNIX_EPOCH_SERIAL = (30_000, 70_000), 25_569
_CHANGE_HOURS = (1, 2, 3)  # those that summer time skips or repeats
_Date = tuple[str, ...]


def _clock_in(cell: str) -> re.Match[str] | None:
    cell = _HALF_DAY.sub(r"\1M", cell) if len(cell) <= _LONGEST_CELL_CHARS else ""
    return _CLOCK.search(cell if ":" in cell else _DOTTED.sub(r"\1:\2:\3", cell))


def _seconds(hour: str, minute: str, second: str | None, half: str | None) -> float:
    hours = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
    return hours * HOUR_S + int(minute) * 60 + float((second or "0").replace(",", "."))


def _offset_s(zone: str | None) -> int:
    return int(zone[:3]) * HOUR_S + int(zone[0] + zone[-2:]) * 60 if zone and zone[0] in "+-" else 0


def is_clock(cell: str) -> bool:
    """23:02:00, 23.02.00 or 11:02 p.m., maybe with a date and a zone."""
    return _clock_in(cell) is not None


def has_seconds(cell: str) -> bool:
    return bool((found := _clock_in(cell)) and found[3])


def seconds_of(cell: str) -> float:
    """Since midnight; NaN if the cell holds no time."""
    return _seconds(*found.groups()[:4]) if (found := _clock_in(cell)) else math.nan


def zone_of(cell: str) -> timezone | None:
    found = _clock_in(cell)
    return timezone(timedelta(seconds=_offset_s(found[5]))) if found and (found[5] or found[6]) else None


def time_of_day(seconds: float) -> time:
    return (UNIX_EPOCH + timedelta(seconds=int(seconds) % DAY_S)).time()


def start_in(text: str) -> datetime | time | None:
    """The moment that a header states."""
    return read_clock([text]).moment(seconds_of(text)) if is_clock(text) else None


def utc_moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, timezone.utc)


def serial_seconds(days: Floats) -> Floats | None:
    """Seconds since 1970, if these are a spreadsheet's serial dates within one month."""
    known = days[np.isfinite(days)]
    are_dates = len(known) > 1 and _SERIAL_DAYS[0] < known.min() <= known.max() < min(known.min() + 31, _SERIAL_DAYS[1])
    return (days - _UNIX_EPOCH_SERIAL) * DAY_S if are_dates and (known % 1).any() else None


def as_date_texts(numbers: Floats, name: str) -> list[str] | None:
    """A scoring's Unix times or a spreadsheet's serial times as text, to the second; None for any other numbers."""
    known = numbers[np.isfinite(numbers)]
    if 2 * len(known) <= len(numbers):
        return None
    seconds, zone = serial_seconds(numbers), ""
    if any(1e9 < known.min() / per_s <= known.max() / per_s < 4e9 for per_s in (1, 1000)):
        seconds, zone = numbers / (1000 if known[0] > 4e9 else 1), "Z"
    elif len(known) > 2 and np.abs(known).max() < 2 and 0.9 < np.median(np.diff(known)) * DAY_S < 61:
        seconds = numbers * DAY_S  # a time of day is a share of one
    if seconds is None:
        return None
    if not zone and np.allclose(known, known.round(4), rtol=0, atol=1e-9):
        raise InputError(f"{name}: its serial dates are too rounded to give seconds. Save them as hh:mm:ss.")
    return [f"{UNIX_EPOCH + timedelta(seconds=round(at_s))}{zone}" if math.isfinite(at_s) else "" for at_s in seconds]


def unwrapped(seconds: Floats, period_s: float) -> Floats:
    """Counted on past midnight. Each time is put on the day that is nearest to the time before it."""
    known, seconds = np.isfinite(seconds), seconds.copy()
    seconds[known] -= period_s * np.cumsum(np.round(np.diff(seconds[known], prepend=seconds[known][:1]) / period_s))
    return seconds


def without_clock_change(
    seconds: Floats, name: str, in_order: Mask | None = None, lasting_s: Floats | None = None
) -> Floats:
    """Wall times with no zone, kept on the first one's clock where summer time begins or ends among them.

    A change is detected where the rows `in_order` repeat one hour of the night, or skip exactly that hour.
    """
    rows = np.flatnonzero(np.isfinite(seconds) & (True if in_order is None else in_order))
    steps_s = np.diff(seconds[rows])
    if np.count_nonzero(steps_s > 0) < 2:
        return seconds
    over_s = steps_s - np.median(steps_s)
    if lasting_s is not None:  # a row's duration may include the skipped hour
        own_s = lasting_s[rows[:-1]]
        over_s = np.where((own_s > 0) & (np.abs(steps_s - own_s) > 2), steps_s - own_s, over_s)
    backs = np.flatnonzero(steps_s < -2)
    for at in (*backs[: len(backs) == 1], *np.flatnonzero(np.abs(over_s - HOUR_S) < 2)):
        before_s, after_s = seconds[rows[at : at + 2]]
        is_back = after_s < before_s
        hour = after_s // HOUR_S - (not is_back)
        fits = before_s <= (hour + 1) * HOUR_S if is_back else before_s <= hour * HOUR_S
        if fits and hour % 24 in _CHANGE_HOURS:
            went = "back" if is_back else "forward"
            log.warning("%s: its clock goes %s after %s, as summer time does", name, went, time_of_day(before_s))
            is_later = (np.arange(len(seconds)) > rows[at]) & (seconds >= hour * HOUR_S)
            moved: Floats = seconds + HOUR_S * (1 if is_back else -1) * (is_later | (seconds > (hour + 1) * HOUR_S))
            return moved
    return seconds


@dataclass(frozen=True)
class Clock:
    """A column of times of day."""

    cells: Sequence[str]
    seconds: Floats  # since the midnight before the first, on the first one's clock; NaN where there is no time
    day: datetime | None  # that midnight, if the rows are dated
    zone: timezone | None
    is_utc: bool  # written with Z or UTC, which says nothing of the clock on the sleeper's wall
    period_s: float

    @property
    def is_dated(self) -> bool:
        """Elapsed times are often written as if on some 1 January."""
        return self.day is not None and self.day.year > 1970 and (self.day.month, self.day.day) != (1, 1)

    def steady(self, name: str, in_order: Mask, lasting_s: Floats) -> tuple[Floats, Floats]:
        """Times and row durations, corrected for summer time. An unknown duration is 0."""
        if self.zone:
            return self.seconds, lasting_s
        seconds = without_clock_change(self.seconds, name, in_order, lasting_s)
        # A row that the change falls in still ends where the next begins.
        meets = np.append(np.abs(np.diff(self.seconds) - lasting_s[:-1]) < 2, False) & (lasting_s != 0)
        return seconds, np.where(meets, lasting_s + np.nan_to_num(np.diff(seconds - self.seconds, append=0)), lasting_s)

    def moment(self, at_s: float) -> datetime | time:
        """Only with a zone does the date matter."""
        if self.zone is None or self.day is None:
            return time_of_day(at_s)
        moment = (self.day + timedelta(seconds=int(at_s))).replace(tzinfo=self.zone)
        return moment.astimezone() if self.is_utc else moment

    def until_s(self, ends: Sequence[str]) -> Floats:
        """Seconds from each row's time to its entry in `ends`."""
        lasting_s = np.array(
            [_on_utc_s(end, cell) - _on_utc_s(cell, end) for cell, end in zip(self.cells, ends, strict=True)]
        )
        return np.where(lasting_s < -self.period_s / 2, lasting_s % self.period_s, lasting_s)


def _on_utc_s(cell: str, other: str) -> float:
    found = _clock_in(cell)
    return _seconds(*found.groups()[:4]) - _offset_s(found[5] if zone_of(other) else None) if found else math.nan


def read_clock(cells: Sequence[str], rows: Sequence[str] = ()) -> Clock:
    """Some cell must hold a time. A date that is not in the cell may be elsewhere in its row."""
    found = {at: match for at, cell in enumerate(cells) if (match := _clock_in(cell))}
    known, first = list(found), next(iter(found.values()))
    wall_s = np.array([_seconds(*match.groups()[:4]) for match in found.values()])
    written = [_DATE.search(cells[at]) or _DATE.search(rows[at] if rows else "") for at in known]
    dates = [tuple(re.split(r"\D", match[0])) for match in written if match]
    days = next(iter(_readings(set(dates))), {}) if len(dates) == len(known) else {}
    drops_s = -np.diff(wall_s)  # a clock with no AM and PM goes from 12:59 to 1:00
    is_half_day = (
        np.count_nonzero((drops_s > 10 * HOUR_S) & (drops_s < 12 * HOUR_S)) == 1 and wall_s.max() < 13 * HOUR_S
    )
    period_s = DAY_S / 2 if is_half_day else DAY_S
    if len(set(days.values())) > 1 and not is_half_day:  # some files repeat the evening's date all night
        wall_s += [(days[date] - days[dates[0]]) * DAY_S for date in dates]
    else:
        wall_s = unwrapped(wall_s, period_s) + DAY_S / 2 * is_half_day
    seconds = np.full(len(cells), np.nan)
    seconds[known] = wall_s - [_offset_s(match[5] or first[5]) - _offset_s(first[5]) for match in found.values()]
    day = UNIX_EPOCH + timedelta(days=days[dates[0]]) if days else None
    return Clock(cells, seconds, day, zone_of(cells[known[0]]), bool(first[6]), period_s)


def read_minutes(cells: Sequence[str], numbers: Sequence[int], name: str) -> Floats:
    values = np.full(len(cells), np.nan)
    for at, cell in enumerate(cells):
        if match := MINUTES.fullmatch(cell):
            values[at] = 60 * int(match[1]) + float(match[2].replace(",", "."))
        elif cell.casefold() not in MISSING:
            raise InputError(
                f"{name}, line {numbers[at]}: {cell!r} is not a time like the others. Write it as 20:30.5."
            )
    return values


def read_moments(cells: Sequence[str], numbers: Sequence[int], name: str) -> Floats:
    """A recording's times, in seconds since 1970: in UTC if they have a zone, and else on their own clock."""
    if cells and re.fullmatch(r"\d{4}-\d\d-\d\d[T ][\d:.]+", cells[0]):
        with suppress(ValueError, Warning), warnings.catch_warnings():
            warnings.simplefilter("error")
            seconds: Floats = (np.array(cells, "datetime64[us]") - np.datetime64(UNIX_EPOCH)) / np.timedelta64(1, "s")
            return seconds
    found = [MOMENT.fullmatch(cell) for cell in cells]
    dates = {match.groups()[:3] for match in found if match and match[1]}
    if not (readings := _readings(dates)):
        wrong = min((date for date in dates if not _readings({date})), default=max(dates))
        raise InputError(f"{name}: {'/'.join(wrong)} is not a date. Write dates as 2026-01-05.")
    days = readings[0]
    if days != readings[-1] and _span(days) == _span(readings[-1]):
        log.warning("%s: taking %s as day first; write dates as 2026-01-05 if it is not", name, "/".join(min(dates)))
    values = np.full(len(cells), np.nan)
    for at, match in enumerate(found):
        if match:
            values[at] = days.get(match.groups()[:3], 0) * DAY_S + _seconds(*match.groups()[3:7]) - _offset_s(match[8])
        elif cells[at].casefold() not in MISSING:
            raise InputError(
                f"{name}, line {numbers[at]}: {cells[at]!r} is not a time. Write it as 2026-01-05 23:20:30.5."
            )
    return values


def _readings(dates: set[_Date]) -> list[dict[_Date, int]]:
    """Days since 1970 for each date, under each valid order of day and month. The shortest span is first."""
    readings = []
    orders = [(2, 1, 0)] if any(date[1].isalpha() for date in dates) else [(2, 1, 0), (2, 0, 1)]
    for order in [(0, 1, 2)] if all(len(date[0]) == 4 for date in dates) else orders:
        with suppress(ValueError):
            parts = {date: [_date_part(date[at]) for at in order] for date in dates}
            readings.append(
                {d: (datetime(y + 2000 * (y < 100), m, day) - UNIX_EPOCH).days for d, (y, m, day) in parts.items()}
            )
    return sorted(readings, key=_span)


def _span(days: dict[_Date, int]) -> int:
    return max(days.values(), default=0) - min(days.values(), default=0)


def _date_part(text: str) -> int:
    return _MONTHS.index(text[:3].lower()) + 1 if text.isalpha() else int(text)
