"""Resample rows of beats, heart rate or motion to traces: `TRACE_HZ` from time zero, and NaN where
stale.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.clock import NO_DATE
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_DURATION_S, TRACE_HZ
from sleeprt.sleep.kinds import BEATS, HEART_RATE, MOTION
from sleeprt.sources.files.timed_rows import Signal
from sleeprt.sources.intake.uneven import CHUNK_SAMPLES, SampleAndHold, at_rate
from sleeprt.sources.source import ArraySource, Block, Channel, Groups, Input
from sleeprt.tables.times import DAY_S

log = logging.getLogger(__name__)

HEART_KINDS = (BEATS.name, HEART_RATE.name)
POSSIBLE_BPM, POSSIBLE_MS = (24, 240), (250, 2500)  # of a night's median
AXES = [Channel(f"ACC {axis}", TRACE_HZ, kind=MOTION.name) for axis in "XYZ"]
MotionRows = tuple[
    datetime | None, Floats, Sequence[Floats]
]  # time zero, the times, and three axes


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


def share_of_clock(intervals_ms: Floats, times_s: Floats) -> float:
    """The intervals' sum over the time that passed, outages aside."""
    steps_s = np.diff(times_s)
    linked = steps_s <= 3 * usual_step_s(times_s)
    return (
        float(np.nansum(intervals_ms[1:][linked]) / 1000 / steps_s[linked].sum())
        if steps_s[linked].any()
        else 1.0
    )


def is_even(times_s: Floats) -> bool:
    return len(times_s) > 1 and bool(
        np.mean(np.abs(np.diff(times_s) - usual_step_s(times_s)) < 0.002) > 0.95
    )


def trace(signal: Signal, times_s: Floats, duration_s: float) -> Floats:
    kind = signal.kind
    values = in_ms(signal.values) if kind == BEATS.name else signal.values.astype(float)
    if (
        kind == HEART_RATE.name and np.mean(values == 0) > 0.5
    ):  # zeros fill the rows between its values
        values = np.where(values == 0, np.nan, values)
    known = np.isfinite(values) & np.isfinite(times_s)
    values, times_s = values[known], times_s[known]
    if kind == BEATS.name and (is_even(times_s) or share_of_clock(values, times_s) > 1.2):
        kind = MOTION.name  # the rows sample the latest interval, so hold them without beat timing
    elif (
        kind == BEATS.name and usual_step_s(times_s) > 3
    ):  # many beats under one stamp follow each other
        before_s = (np.cumsum(values) - values) / 1000
        times_s = times_s + before_s - before_s[times_s.searchsorted(times_s)]
    held = SampleAndHold([Channel("", 0, kind=kind)])
    held.add(values[:, None], times_s)
    samples = _empty(duration_s)
    for first in range(0, len(samples), CHUNK_SAMPLES):
        chunk = samples[first : first + CHUNK_SAMPLES]
        chunk[:] = held.at((first + np.arange(len(chunk))) / TRACE_HZ)[:, 0]
    return samples


def _empty(duration_s: float) -> Floats:
    return np.full(max(1, math.ceil(duration_s * TRACE_HZ - 0.01)), np.nan)


def trace_channel(signal: Signal) -> Channel:
    return replace(at_rate(Channel("", 0, signal.unit, signal.kind)), label=signal.label)


def check_duration(name: str, duration_s: float) -> None:
    if not duration_s <= MAX_DURATION_S:
        raise InputError(
            f"{name} spans {duration_s / DAY_S:.4g} days; the limit is 31. "
            "Check its times, or split it."
        )


class WithTraces(ArraySource):
    """A recording, and further traces that are made only if they are asked for."""

    def __init__(
        self, main: ArraySource, channels: Sequence[Channel], make: Callable[[], list[Floats]]
    ) -> None:
        super().__init__(main.name, [*main.channels, *channels], main.signals, main.stamps)
        self.start, self.ask_when_tied, self._main, self._make = (
            main.start,
            main.ask_when_tied,
            main,
            make,
        )
        self.how = main.how

    def load(self) -> None:
        if len(self.signals) < len(self.channels):
            if isinstance(self._main, WithTraces):
                self._main.load()
            self.signals = [*self._main.signals, *self._make()]

    def events(
        self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Input]:
        if max(map(max, groups)) >= len(self.signals):
            self.load()
        for event in super().events(groups):
            is_trace = (
                isinstance(event, Block) and self.channels[event.columns[0]].rate_hz == TRACE_HZ
            )
            yield replace(event, stamps=None) if isinstance(event, Block) and is_trace else event


def with_motion(main: ArraySource, name: str, read: Callable[[], MotionRows]) -> ArraySource:
    """Joins an accelerometer's own file by the two files' starts.

    If it is unreadable, the motion is NaN.
    """
    duration_s = main.span_s() + (main.channels[0].rate_hz != TRACE_HZ)

    def make() -> list[Floats]:
        try:
            with np.errstate(all="ignore"):
                start, times_s, axes = read()
                times_s = times_s + _later_by_s(start, main.start, name)
                traces = [
                    trace(Signal("", axis, MOTION.name), times_s, duration_s) for axis in axes
                ]
        except InputError as error:
            log.warning("going on without motion: %s", error)
            return [_empty(duration_s)] * len(AXES)
        share = np.isfinite(traces[0]).mean()
        level = logging.INFO if share > 0.9 else logging.WARNING
        log.log(
            level,
            "%s: joining the motion in %s, which covers %.0f%% of it",
            main.name,
            name,
            100 * share,
        )
        return traces

    return WithTraces(main, AXES, make)


def _later_by_s(start: datetime | None, main: datetime | None, name: str) -> float:
    if not (start and main) or (start.tzinfo is None) != (main.tzinfo is None):
        raise InputError(
            f"{name} has no clock in common with the recording. Give both as they were recorded."
        )
    later_s = (start - main).total_seconds()
    return (
        (later_s + DAY_S / 2) % DAY_S - DAY_S / 2
        if NO_DATE in (start.date(), main.date())
        else later_s
    )
