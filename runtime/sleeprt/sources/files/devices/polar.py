"""Polar Sensor Logger's text: a table for each signal, named as in `Polar_H10_ID_20260105_230000_RR.txt`."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.base.kinds import MOTION
from sleeprt.base.text import header_key
from sleeprt.sources.files.clocks import is_clock, slow_times_s
from sleeprt.sources.files.columns import Column, Sheet, find_columns
from sleeprt.sources.files.heart_table import placed, with_kinds
from sleeprt.sources.files.traces import MotionRows

_NAME = re.compile(r"(.*?)(\d{8}_?\d{6})?_(ecg|rr|ppi|ppg|hr|acc)\.(?:txt|csv)")
_MOST_APART_S = 3600  # each signal is switched on by hand, and its file is named for that moment


def polar_motion_file(name: str, others: Iterable[str]) -> str | None:
    """The ACC file of the same session. Names are in lower case."""
    if not (own := _NAME.fullmatch(name)):
        return None
    apart_s = {}
    for other in filter(None, map(_NAME.fullmatch, others)):
        if (other[1], other[3]) == (own[1], "acc"):
            with suppress(ValueError):
                apart_s[other[0]] = (
                    0 if other[2] == own[2] else abs((_named_at(other) - _named_at(own)).total_seconds())
                )
    return min((other for other in apart_s if apart_s[other] < _MOST_APART_S), key=apart_s.__getitem__, default=None)


def _named_at(name: re.Match[str]) -> datetime:
    return datetime.strptime((name[2] or "").replace("_", ""), "%Y%m%d%H%M%S")


def polar_motion(sheet: Sheet) -> MotionRows:
    columns = with_kinds(find_columns(sheet), {})
    axes = [column.values for column, kind in columns if kind == MOTION.name]
    clocks = [column for column, kind in columns if not kind and is_clock(column)]
    timed = [(column, times) for column in clocks if (times := slow_times_s(column, sheet.name)) is not None]
    if len(axes) != 3 or not timed:
        raise InputError(f"{sheet.name} is not three axes with their times. Give the file as it was recorded.")
    start, times_s, rows = placed(sheet.name, timed)
    return start, times_s, [axis[rows] for axis in axes]


def without_blocked(columns: Sequence[Column]) -> list[Column]:
    """An optical sensor marks the intervals that it took during movement, which are not valid."""
    blocked = next((column.values == 1 for column in columns if header_key(column.name) == "blocker"), False)
    return [
        replace(c, values=np.where(blocked, np.nan, c.values)) if header_key(c.name) == "ppintervalms" else c
        for c in columns
    ]
