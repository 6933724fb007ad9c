"""Tables of beat intervals or heart rate, with or without motion. Rows may be irregular."""

import logging
import math
import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError, UnknownRateError
from sleeprt.sleep.kinds import BEATS, HEART_RATE, KINDS
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.files.timed_rows import RowTimes, Signal, select_rows
from sleeprt.sources.files.traces import (
    HEART_KINDS,
    POSSIBLE_BPM,
    POSSIBLE_MS,
    check_duration,
    in_ms,
    is_even,
    share_of_clock,
    trace,
    trace_channel,
    typical,
    usual_step_s,
)
from sleeprt.sources.source import ArraySource

log = logging.getLogger(__name__)

_OWN_CLOCK_S = 12 * 3600  # times below this may count from the night's start
_FILLERS = (-1, 255, 65535)  # what devices write for "none": all bits set


def heart_source(
    name: str, signals: Sequence[Signal], times: RowTimes | None, rate_hz: float | None
) -> ArraySource:
    """`signals` must include beats or heart rate."""
    for signal in signals:
        if signal.kind in HEART_KINDS:
            signal.values = np.where(np.isin(signal.values, _FILLERS), np.nan, signal.values)
    n_rows = len(signals[0].values)
    all_beats = (signal for signal in signals if signal.kind == BEATS.name)
    beats = next((each for each in all_beats if not fault_of(each, np.zeros(n_rows))), None)

    start = None
    if times and times.agrees_with(rate_hz):
        start, times_s = placed(name, times, signals)
        if beats:
            times_s = _at_each_intervals_end(times_s, beats)
        # The last row lasts its usual gap.
        steps_s = [usual_step_s(times_s[np.isfinite(signal.values)]) for signal in signals]
        duration_s = times_s[-1] + min(filter(None, steps_s), default=0.0)
        how = times.how
    elif rate_hz:
        if beats:
            said = "%s: taking its rows for samples at --rate %g. If each is a beat, leave that out"
            log.warning(said, name, rate_hz)
        step_s = 1 / rate_hz
        if abs(round(step_s) * rate_hz - 1) < 0.015:  # 0.033 Hz means 30 s
            step_s = float(round(step_s))
        times_s = np.arange(n_rows) * step_s
        duration_s = n_rows * step_s
        how = "timed by --rate"
    elif beats or all(signal.kind != HEART_RATE.name for signal in signals):
        lengths_s = in_ms(beats.values) / 1000 if beats else np.zeros(n_rows)
        times_s = np.cumsum(np.nan_to_num(lengths_s, nan=typical(lengths_s)))
        duration_s = times_s[-1]
        how = "timed by the sum of its intervals"
    else:
        raise UnknownRateError(
            f"{name} has no time column that gives a sampling rate. State the rate with --rate HZ: "
            "1 for a row a second, or 0.0333 for a row every 30 s."
        )
    source = traces_source(name, signals, times_s, duration_s, start)
    source.how = how
    return source


def placed(name: str, times: RowTimes, signals: Sequence[Signal]) -> tuple[datetime | None, Floats]:
    """The moment of time zero, and rising times from it. Dated rows are put in order."""
    times_s = times.seconds
    is_written = times.clock.is_written
    if times.clock.has_date:
        order = np.argsort(times_s, kind="stable")
        times_s = times_s[order]
        select_rows(signals, order)
    steps_s = np.diff(times_s, prepend=times_s[0])
    is_set_back = steps_s < -EPOCH_S
    if is_set_back.any():
        said = "%s: its clock steps back by %.0f s; carrying on from the row before"
        log.warning(said, name, -steps_s.min())
        times_s = times_s + np.where(is_set_back, usual_step_s(times_s) - steps_s, 0).cumsum()

    first_s = times_s[0]
    has_own_zero = first_s < EPOCH_S and times_s[-1] > 0 and not (is_written and first_s < 0)
    zero_s = 0.0 if has_own_zero else first_s
    if 0 < zero_s < _OWN_CLOCK_S and not is_written:
        log.warning(
            "%s: its first row, at %.0f s, is taken as the start. "
            "If a scoring begins at 0, add an empty row there",
            name,
            zero_s,
        )
    if first_s < zero_s - EPOCH_S:
        log.info("%s: staging from its time 0, and leaving out the %.0f s before", name, -first_s)
    check_duration(name, times_s.max() - zero_s)
    return times.start(zero_s), np.maximum.accumulate(times_s - zero_s)


def _at_each_intervals_end(times_s: Floats, beats: Signal) -> Floats:
    """Some tools write an interval beside the time of its first beat.

    It is known only at its second.
    """
    lengths_s = in_ms(beats.values) / 1000
    steps_s = np.diff(times_s)
    n_as_starts = np.count_nonzero(np.abs(steps_s - lengths_s[:-1]) < 0.002)
    n_as_ends = np.count_nonzero(np.abs(steps_s - lengths_s[1:]) < 0.002)
    if n_as_starts <= n_as_ends or n_as_starts <= 0.8 * len(steps_s):
        return times_s
    return np.maximum.accumulate(times_s + np.nan_to_num(lengths_s))


def traces_source(
    name: str, signals: Sequence[Signal], times_s: Floats, duration_s: float, start: datetime | None
) -> ArraySource:
    """Unusable columns are left out. Raises if no beats or heart rate remain."""
    check_duration(name, duration_s)
    usable = []
    faults: dict[str, str] = {}
    for signal in signals:
        if fault := fault_of(signal, times_s):
            faults.setdefault(signal.kind, f"{name}: {signal.label!r} {fault}.")
        else:
            usable.append(signal)
    if not any(signal.kind in HEART_KINDS for signal in usable):
        raise InputError(next(faults[kind] for kind in faults if kind in HEART_KINDS))
    for fault in faults.values():
        log.warning("%s Going on without it.", fault)
    for signal in usable:
        if signal.kind == BEATS.name:
            _warn_of_other_unit(name, signal)
    traces = [trace(signal, times_s, duration_s) for signal in usable]
    source = ArraySource(name, [trace_channel(signal) for signal in usable], traces)
    source.start = start
    return source


def _warn_of_other_unit(name: str, beats: Signal) -> None:
    title = f"{beats.label} {beats.unit}".strip().lower()
    stated = re.search(r"(?:(?P<ms>ms|msec)|s|sec|seconds)\W*$(?<!intervals)", title)
    are_seconds = typical(beats.values) < 10
    if stated and bool(stated["ms"]) == are_seconds:
        unit = "seconds" if are_seconds else "milliseconds"
        log.warning(
            "%s: %r is in %s by its values, whatever its title says", name, beats.label, unit
        )


def fault_of(signal: Signal, times_s: Floats) -> str:
    """Why a column cannot be used as its kind, and what to do. Empty if it can."""
    known = np.isfinite(signal.values) & np.isfinite(times_s)
    values = signal.values[known]
    value = typical(values)
    if not known.any() or (signal.kind in HEART_KINDS and math.isnan(value)):
        return "has no values. Check that the sensor was worn"
    is_bpm = POSSIBLE_BPM[0] <= value <= POSSIBLE_BPM[1]
    is_interval = any(POSSIBLE_MS[0] <= value * per <= POSSIBLE_MS[1] for per in (1, 1000))
    if signal.kind == HEART_RATE.name and not is_bpm:
        offer = ", or if they are beat intervals, title it rr_ms" if is_interval else ""
        return f"has values near {value:.4g}, which is no heart rate. Give beats a minute{offer}"
    if signal.kind != BEATS.name:
        step_s = usual_step_s(times_s[known])
        if step_s <= (longest_s := _longest_hold_s(signal.kind)):
            return ""
        return (
            f"has a value only every {step_s:.4g} s, which is too seldom. "
            f"Export one at least every {longest_s:g} s"
        )

    if len(values) > 30 and np.mean(np.diff(values) > 0) > 0.95:
        return "only rises, so it holds the times of beats. Give the differences between them"
    if is_interval:
        return _fault_against_clock(in_ms(values), times_s[known])
    fix = "Give intervals in one of those"
    if is_bpm:
        fix = "If they are beats a minute, title it heart_rate_bpm"
    elif value > 1e5:
        fix = "If they are microseconds, divide them by 1000"
    return (
        f"has values near {value:.6g}, which are neither seconds nor milliseconds between beats. "
        f"{fix}"
    )


def _longest_hold_s(kind: str) -> float:
    return (KINDS[kind].hold_range_s or (0, 0))[1]


def _fault_against_clock(lengths_ms: Floats, times_s: Floats) -> str:
    step_s = usual_step_s(times_s)
    share = share_of_clock(lengths_ms, times_s)
    if step_s > _longest_hold_s(BEATS.name) and share < 0.5:
        return (
            f"has an interval only every {step_s:.4g} s. Give every beat, or if these are means, "
            "give heart_rate_bpm = 60000 / milliseconds"
        )
    if share > 5 and len(times_s) > 30 and _is_a_row_a_beat(np.diff(times_s), lengths_ms[1:]):
        return (
            f"adds up to {share:.3g} times what its clock says. "
            "Give the times in seconds, or leave them out"
        )
    if abs(share - 1.024) < 0.004 and len(times_s) > 200 and not is_even(times_s):
        return (
            "runs 2.4% ahead of its clock, as Bluetooth's units of 1/1024 s do. Divide it by 1.024"
        )
    return ""


def _is_a_row_a_beat(steps_s: Floats, lengths_ms: Floats) -> bool:
    """Then a long step ends in a long interval."""
    agree = (steps_s > np.median(steps_s)) == (lengths_ms > np.median(lengths_ms))
    return bool(np.mean(agree) > 0.75 and steps_s.std() > 0.005 * steps_s.mean())
