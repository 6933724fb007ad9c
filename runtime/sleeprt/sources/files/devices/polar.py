"""Polar's text: Sensor Logger's table for each signal, and the .hrm of older watches."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.sleep.kinds import BEATS, HEART_RATE, MOTION
from sleeprt.sources.files.any_table import read_signals
from sleeprt.sources.files.heart_table import heart_source, placed
from sleeprt.sources.files.timed_rows import Signal, row_times, wave_unit
from sleeprt.sources.files.traces import MotionRows
from sleeprt.sources.source import ArraySource
from sleeprt.tables.clock import moment_in
from sleeprt.tables.loading import load
from sleeprt.tables.numbers import number
from sleeprt.tables.table import Table

# As in Polar_H10_ID_20260105_230000_RR.txt, in lower case.
_NAME = re.compile(
    r"(?P<device>.*?)(?P<began>\d{8}_?\d{6})?_(?P<signal>ecg|rr|ppi|ppg|hr|acc)\.(?:txt|csv)"
)
_MOST_APART_S = 3600  # each signal is switched on by hand, and its file is named for that moment
_BEAT_BY_BEAT = 238  # as an .hrm's Interval; up to 120, it is the seconds between heart rates


def motion_file(name: str, others: Iterable[str]) -> str | None:
    """The ACC file of the same session. Names are in lower case."""
    own = _NAME.fullmatch(name)
    if own is None:
        return None
    apart_s: dict[str, float] = {}
    for other in filter(None, map(_NAME.fullmatch, others)):
        if (other["device"], other["signal"]) != (own["device"], "acc"):
            continue
        if other["began"] == own["began"]:
            return other[0]
        with suppress(ValueError):
            apart_s[other[0]] = abs((_began(other) - _began(own)).total_seconds())
    near = [other for other in apart_s if apart_s[other] < _MOST_APART_S]
    return min(near, key=apart_s.__getitem__, default=None)


def _began(name: re.Match[str]) -> datetime:
    return datetime.strptime((name["began"] or "").replace("_", ""), "%Y%m%d%H%M%S")


def read_motion(table: Table) -> MotionRows:
    signals, clock, other_clocks = read_signals(table, {})
    axes = [signal for signal in signals if signal.kind == MOTION.name]
    times = clock and row_times(clock, wave_unit(clock) or "seconds", axes, other_clocks)
    if len(axes) != 3 or not times:
        raise InputError(
            f"{table.name} is not three axes with their times. Give the file as it was recorded."
        )
    start, times_s = placed(table.name, times, axes)
    return start, times_s, [axis.values for axis in axes]


def read_hrm(table: Table, _: float | None) -> ArraySource:
    """Its settings are lines such as `Interval=238`. The heart is the first column of [HRData]."""
    firsts = [row.cells[0] for row in table.head]
    settings = {
        key: value for key, _, value in (first.partition("=") for first in reversed(firsts))
    }
    interval = number(settings.get("Interval", "")) or 0
    if "[HRData]" not in firsts or not (interval == _BEAT_BY_BEAT or 0 < interval <= 120):
        raise InputError(
            f"{table.name} is Polar's .hrm, but holds no beats or heart rates. "
            "Record with R-R intervals, or with a heart rate at least every 2 minutes."
        )
    table = table.retitled([""], table.head[firsts.index("[HRData]") + 1 :])
    load(table, samples=table.columns, is_ragged=True)
    values = np.asarray(table.columns[0].values)
    if not len(values):
        raise InputError(f"{table.name} has nothing under [HRData]. Export it again.")
    if interval == _BEAT_BY_BEAT:
        source = heart_source(table.name, [Signal("RR", values, BEATS.name)], None, None)
    else:
        source = heart_source(
            table.name, [Signal("HR", values, HEART_RATE.name)], None, 1 / interval
        )
        source.how = f"a row every {interval:g} s"
    date = re.sub(r"^(\d{4})(\d\d)", r"\1-\2-", settings.get("Date", ""))
    source.start = moment_in(f"{date} {settings.get('StartTime', '')}")
    return source
