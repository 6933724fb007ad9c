"""Dates and times of day, in the formats that docs/sources.md lists."""

import logging
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache

import numpy as np

from sleeprt.base.arrays import Floats

log = logging.getLogger(__name__)

DAY_S = 86_400
HOUR_S = 3600
UNIX_EPOCH = datetime(1970, 1, 1)

_DATE = r"(?P<date>\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[-/. ][A-Z]{3,9}[-/. ]\d{2,4})"
_WITH_COLONS = r"(?P<hour>\d{1,4}):(?P<minute>\d\d)(?::(?P<second>\d\d))?"
_WITH_DOTS = r"(?P<hour2>[01]?\d|2[0-4])[.h](?P<minute2>[0-5]\d)[.m](?P<second2>[0-5]\d)s?"
_TIME = re.compile(
    rf"['\[]*(?:{_DATE}(?:,|\ -)?[T ]+)?(?:{_WITH_COLONS}|{_WITH_DOTS})(?P<fraction>[.,]\d+)?"
    r" ?(?:(?P<half>[AP])\.? ?M\.?)?"
    r" ?(?P<utc>Z|UTC|GMT)?(?P<offset>[+-](?:0\d|1[0-4]):?[0-5]\d)?[\]']*",
    re.IGNORECASE,
)
_DATE_ALONE = re.compile(_DATE, re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


@dataclass(frozen=True)
class TimeFormat:
    """How a column writes its times."""

    date: str  # the first one, as it is written; empty if there is none
    has_seconds: bool
    is_minutes: bool  # minutes and seconds: all that a spreadsheet keeps of 23:02:00.5
    zone: timezone | None
    is_utc: bool  # written with Z or UTC, which says nothing of the clock on the sleeper's wall


def is_time(cell: str) -> bool:
    return _TIME.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return _DATE_ALONE.fullmatch(cell) is not None and not math.isnan(_midnight_s(cell))


def time_format(cells: Sequence[str]) -> TimeFormat:
    """Some cell must hold a time."""
    matches = [match for cell in cells if (match := _TIME.fullmatch(cell))]
    first = matches[0]
    has_seconds = any(match["second"] or match["second2"] for match in matches)
    is_minutes = not has_seconds and any(
        match["fraction"] or int(match["hour"]) > 24 for match in matches
    )
    zone = None
    if first["utc"] or first["offset"]:
        zone = timezone(timedelta(seconds=_offset_s(first["offset"])))
    is_utc = bool(first["utc"]) and not first["offset"]
    return TimeFormat(first["date"] or "", has_seconds or is_minutes, is_minutes, zone, is_utc)


def times(cells: Sequence[str], *, is_minutes: bool = False) -> Floats:
    """Seconds since 1970, or with no date since midnight. NaN where a cell is no time.

    A stated zone is taken off. Where day and month could change places, the day is first.
    """
    if len(cells) > 100 and all(map(_ISO.fullmatch, cells[:: len(cells) // 20])):
        with suppress(ValueError, UserWarning):  # NumPy reads this format 20 times as fast
            elapsed = np.array(cells, "datetime64[us]") - np.datetime64(UNIX_EPOCH)
            seconds: Floats = elapsed / np.timedelta64(1, "s")
            return seconds
    return np.array([_seconds(cell, is_minutes) for cell in cells], float)


def dates(cells: Sequence[str]) -> Floats:
    """As `times`, for cells that hold only a date."""
    return np.array([_midnight_s(cell) for cell in cells], float)


def _seconds(cell: str, is_minutes: bool) -> float:
    match = _TIME.fullmatch(cell)
    if match is None:
        return math.nan
    hours = int(match["hour"] or match["hour2"])
    minutes = int(match["minute"] or match["minute2"])
    fraction = float(match["fraction"].replace(",", ".")) if match["fraction"] else 0.0
    if is_minutes:
        return 60 * hours + minutes + fraction
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] in "Pp")
    seconds = int(match["second"] or match["second2"] or 0) + fraction
    midnight_s = _midnight_s(match["date"]) if match["date"] else 0.0
    return midnight_s + HOUR_S * hours + 60 * minutes + seconds - _offset_s(match["offset"])


def _offset_s(offset: str | None) -> int:
    if not offset:
        return 0
    sign = -1 if offset.startswith("-") else 1
    return sign * (int(offset[1:3]) * HOUR_S + int(offset[-2:]) * 60)


@lru_cache(maxsize=256)
def _midnight_s(text: str) -> float:
    try:
        first, second, third = re.split("[-/. ]", text)
        middle = _MONTHS.index(second[:3].lower()) + 1 if second.isalpha() else int(second)
        if len(first) == 4:
            return _seconds_to(date(int(first), middle, int(third)))
        year = int(third) + 2000 * (len(third) == 2)
        if middle > 12:
            return _seconds_to(date(year, int(first), middle))
        return _seconds_to(date(year, middle, int(first)))
    except ValueError:
        return math.nan


def _seconds_to(day: date) -> float:
    return (day - UNIX_EPOCH.date()).total_seconds()


def with_months_settled(seconds: Floats, written: TimeFormat, name: str) -> Floats:
    """Dates such as 01/02/2026 are read with the month first if that brings them
    closer together.
    """
    if not re.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d+", written.date):
        return seconds
    offset_s = written.zone.utcoffset(None).total_seconds() if written.zone else 0.0
    midnights_s = (seconds + offset_s) // DAY_S * DAY_S
    day_first_s = np.unique(midnights_s[np.isfinite(midnights_s)])
    month_first_s = np.array([_with_month_first_s(each_s) for each_s in day_first_s])
    if np.array_equal(day_first_s, month_first_s):
        return seconds
    if np.ptp(month_first_s) < np.ptp(day_first_s):
        moves_s: Floats = np.interp(midnights_s, day_first_s, month_first_s - day_first_s)
        return seconds + moves_s
    if len(day_first_s) == 1:
        log.info("%s: taking %s as day first", name, written.date)
    return seconds


def _with_month_first_s(midnight_s: float) -> float:
    with suppress(ValueError, OverflowError):
        day = UNIX_EPOCH + timedelta(seconds=midnight_s)
        return _seconds_to(date(day.year, month=day.day, day=day.month))
    return midnight_s


def unwrapped(seconds: Floats, period_s: float) -> Floats:
    """Counted on past midnight. Each time goes on the day that is nearest to the time before it."""
    known = np.isfinite(seconds)
    steps_s = np.diff(seconds[known], prepend=seconds[known][:1])
    counted_on = seconds.copy()
    counted_on[known] -= period_s * np.cumsum(np.round(steps_s / period_s))
    return counted_on
