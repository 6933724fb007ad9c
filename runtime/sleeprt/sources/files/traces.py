"""Resample rows of beats, heart rate or motion to traces: `TRACE_HZ` from time zero, and NaN where stale."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.clock import NO_DATE
from sleeprt.base.errors import InputError
from sleeprt.base.kinds import BEATS, HEART_RATE, KINDS, MOTION
from sleeprt.base.limits import MAX_DURATION_S, MAX_GAP_S, TRACE_HZ
from sleeprt.sources.files.columns import Column
from sleeprt.sources.files.moments import DAY_S
from sleeprt.sources.source import ArraySource, Block, Channel, Event, Groups
from sleeprt.sources.uneven import CHUNK_SAMPLES, HeldColumns, at_rate

log = logging.getLogger(__name__)

HEART_KINDS = (BEATS.name, HEART_RATE.name)
POSSIBLE_BPM, POSSIBLE_MS = (24, 240), (250, 2500)  # of a night's median
AXES = [Channel(f"ACC {axis}", TRACE_HZ, kind=MOTION.name) for axis in "XYZ"]
MotionRows = tuple[datetime | None, Floats, Sequence[Floats]]  # time zero, the times, and three axes


def usual_step_s(times_s: Floats) -> float:
    steps_s = np.diff(times_s[np.isfinite(times_s)])
    return float(np.median(np.abs(steps_s[steps_s != 0]))) if steps_s.any() else 0.0


def typical(values: Floats) -> float:
    """The median of positive values. Devices write zero where they have none."""
    known = values[np.isfinite(values) & (values > 0)]
    return float(np.median(known)) if len(known) else math.nan


def in_ms(intervals: Floats) -> Floats:
    """A whole column has one unit, so a 12 s dropout is not read as 12 ms."""
    intervals_ms = intervals * (1000 if typical(intervals) < 10 else 1)
    return np.where((intervals_ms >= 10) & np.isfinite(intervals_ms), intervals_ms, np.nan)


def fault_of(column: Column, kind: str, times_s: Floats) -> str:
    """Why a column cannot be used as this kind, and what to do. Empty if it can."""
    known = np.isfinite(column.values) & np.isfinite(times_s)
    value, step_s = typical(column.values[known]), usual_step_s(times_s[known])
    if not known.any() or (kind in HEART_KINDS and math.isnan(value)):
        return "has no values. Check that the sensor was worn"
    if kind == BEATS.name and known.sum() > 30 and np.mean(np.diff(column.values[known]) > 0) > 0.95:
        return "only rises, so it holds the times of beats. Give the differences between them"
    is_bpm = POSSIBLE_BPM[0] <= value <= POSSIBLE_BPM[1]
    is_interval = any(POSSIBLE_MS[0] <= value * per <= POSSIBLE_MS[1] for per in (1, 1000))
    if kind == HEART_RATE.name and not is_bpm:
        offer = ", or if they are beat intervals, title it rr_ms" if is_interval else ""
        return f"has values near {value:.4g}, which is no heart rate. Give beats a minute{offer}"
    if kind == BEATS.name and not is_interval:
        fix = "If they are microseconds, divide them by 1000" if value > 1e5 else "Give intervals in one of those"
        fix = "If they are beats a minute, title it heart_rate_bpm" if is_bpm else fix
        return f"has values near {value:.6g}, which are neither seconds nor milliseconds between beats. {fix}"
    longest_s = (KINDS[kind].hold_range_s or (0, 0))[1]
    if kind != BEATS.name:
        rare = f"has a value only every {step_s:.4g} s, which is too seldom. Export one at least every {longest_s:g} s"
        return rare if step_s > longest_s else ""
    share = _share_of_clock(in_ms(column.values)[known], times_s[known])
    if step_s > longest_s and share < 0.5:
        return (
            f"has an interval only every {step_s:.4g} s. Give every beat, or if these are means, "
            "give heart_rate_bpm = 60000 / milliseconds"
        )
    if share > 5 and known.sum() > 30 and _steps_track_intervals(np.diff(times_s[known]), column.values[known][1:]):
        return f"adds up to {share:.3g} times what its clock says. Give the times in seconds, or leave them out"
    if abs(share - 1.024) < 0.004 and known.sum() > 200 and not _is_even(times_s[known]):
        return "runs 2.4% ahead of its clock, as Bluetooth's units of 1/1024 s do. Divide it by 1.024"
    return ""


def _share_of_clock(intervals_ms: Floats, times_s: Floats) -> float:
    """The intervals' sum over the time that passed, outages aside."""
    steps_s = np.diff(times_s)
    linked = steps_s <= 3 * usual_step_s(times_s)
    return float(np.nansum(intervals_ms[1:][linked]) / 1000 / steps_s[linked].sum()) if steps_s[linked].any() else 1.0


def _steps_track_intervals(steps_s: Floats, intervals: Floats) -> bool:
    """Whether each row is a beat: a long step ends in a long interval."""
    return bool(
        np.mean((steps_s > np.median(steps_s)) == (intervals > np.median(intervals))) > 0.75
        and steps_s.std() > 0.005 * steps_s.mean()
    )


def _is_even(times_s: Floats) -> bool:
    return len(times_s) > 1 and bool(np.mean(np.abs(np.diff(times_s) - usual_step_s(times_s)) < 0.002) > 0.95)


def trace(values: Floats, kind: str, times_s: Floats, duration_s: float) -> Floats:
    values = in_ms(values) if kind == BEATS.name else values
    if kind == HEART_RATE.name and np.mean(values == 0) > 0.5:  # zeros fill the rows between its values
        values = np.where(values == 0, np.nan, values)
    known = np.isfinite(values) & np.isfinite(times_s)
    values, times_s = values[known], times_s[known]
    if kind == BEATS.name and (_is_even(times_s) or _share_of_clock(values, times_s) > 1.2):
        kind = MOTION.name  # the rows sample the latest interval, so hold them without beat timing
    elif kind == BEATS.name and usual_step_s(times_s) > 3:  # many beats under one stamp follow each other
        before_s = (np.cumsum(values) - values) / 1000
        times_s = times_s + before_s - before_s[times_s.searchsorted(times_s)]
    held = HeldColumns([Channel("", 0, kind=kind)])
    held.add(values[:, None], times_s)
    samples = _empty(duration_s)
    for first in range(0, len(samples), CHUNK_SAMPLES):
        chunk = samples[first : first + CHUNK_SAMPLES]
        chunk[:] = held.at((first + np.arange(len(chunk))) / TRACE_HZ)[:, 0]
    return samples


def _empty(duration_s: float) -> Floats:
    return np.full(max(1, math.ceil(duration_s * TRACE_HZ - 0.01)), np.nan)


def trace_channel(column: Column, kind: str) -> Channel:
    return replace(at_rate(Channel("", 0, column.unit, kind)), label=column.name)


def check_duration(name: str, duration_s: float) -> None:
    if not duration_s <= MAX_DURATION_S:
        raise InputError(f"{name} spans {duration_s / DAY_S:.4g} days; the limit is 31. Check its times, or split it.")


def span_s(source: ArraySource) -> float:
    """An upper bound on the duration, gaps included."""
    gaps_s = 0.0 if source.stamps is None else (np.diff(source.stamps) - 1 / source.channels[0].rate_hz)
    return min(MAX_DURATION_S, (source.duration_s or 0) + float(np.nansum(np.clip(gaps_s, 0, MAX_GAP_S))))


class WithTraces(ArraySource):
    """A recording, and further traces that are made only if they are asked for."""

    def __init__(self, main: ArraySource, channels: Sequence[Channel], make: Callable[[], list[Floats]]) -> None:
        super().__init__(main.name, [*main.channels, *channels], main.signals, main.stamps)
        self.start, self.ask_when_tied, self._main, self._make = main.start, main.ask_when_tied, main, make

    def load(self) -> None:
        if len(self.signals) < len(self.channels):
            if isinstance(self._main, WithTraces):
                self._main.load()
            self.signals = [*self._main.signals, *self._make()]

    def events(self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0) -> Iterator[Event]:
        if max(map(max, groups)) >= len(self.signals):
            self.load()
        for event in super().events(groups):
            is_trace = isinstance(event, Block) and self.channels[event.columns[0]].rate_hz == TRACE_HZ
            yield replace(event, stamps=None) if isinstance(event, Block) and is_trace else event


def with_motion(main: ArraySource, name: str, read: Callable[[], MotionRows]) -> ArraySource:
    """Joins an accelerometer's own file by the two files' starts. If it is unreadable, the motion is NaN."""
    duration_s = span_s(main) + (main.channels[0].rate_hz != TRACE_HZ)

    def make() -> list[Floats]:
        try:
            with np.errstate(all="ignore"):
                start, times_s, axes = read()
                times_s = times_s + _later_by_s(start, main.start, name)
                traces = [trace(axis, MOTION.name, times_s, duration_s) for axis in axes]
        except InputError as error:
            log.warning("going on without motion: %s", error)
            return [_empty(duration_s)] * len(AXES)
        share = np.isfinite(traces[0]).mean()
        level = logging.INFO if share > 0.9 else logging.WARNING
        log.log(level, "%s: joining the motion in %s, which covers %.0f%% of it", main.name, name, 100 * share)
        return traces

    return WithTraces(main, AXES, make)


def _later_by_s(start: datetime | None, main: datetime | None, name: str) -> float:
    if not (start and main) or (start.tzinfo is None) != (main.tzinfo is None):
        raise InputError(f"{name} has no clock in common with the recording. Give both as they were recorded.")
    later_s = (start - main).total_seconds()
    return (later_s + DAY_S / 2) % DAY_S - DAY_S / 2 if NO_DATE in (start.date(), main.date()) else later_s
