"""Tables of beat intervals or heart rate, with or without motion. Rows may be irregular."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from sleeprt.base.arrays import Floats, Ints
from sleeprt.base.errors import InputError
from sleeprt.base.kinds import ACTIVITY, BEATS, HEART_RATE, KINDS, MOTION
from sleeprt.base.stages import EPOCH_S
from sleeprt.base.text import header_key
from sleeprt.sources.files.clocks import first_moment, is_unix_time, steadiest
from sleeprt.sources.files.columns import Column
from sleeprt.sources.files.irregular import mean_rate_hz
from sleeprt.sources.files.traces import (
    HEART_KINDS,
    check_duration,
    fault_of,
    in_ms,
    trace,
    trace_channel,
    typical,
    usual_step_s,
)
from sleeprt.sources.source import ArraySource, Channel
from sleeprt.sources.uneven import slow_kind

log = logging.getLogger(__name__)

_OWN_CLOCK_S = 12 * 3600  # times below this may count from the night's start
ColumnKinds = Sequence[tuple[Column, str]]
Timed = Sequence[tuple[Column, Floats]]  # clocks, and their seconds


def kind_of_title(title: str, unit: str, named: Mapping[str, str]) -> str:
    """The slow kind that the user gave a column, or else that its title tells."""
    for kind, label in named.items():
        labels = label.split("+") if kind == MOTION.name else [label]
        if kind in KINDS and header_key(title) in filter(None, map(header_key, labels)):
            return kind if KINDS[kind].hold_range_s else ""
    return slow_kind(Channel(title, 0, unit))


def with_kinds(columns: Sequence[Column], named: Mapping[str, str]) -> ColumnKinds:
    """Untitled columns get the names by which `--channels` knows them."""
    columns = [replace(column, name=column.name.strip() or f"ch{at}") for at, column in enumerate(columns, start=1)]
    axes = set("xyz") if set("xyz") <= {header_key(column.name) for column in columns} else set()
    return [
        (column, kind_of_title(column.name, column.unit, named) or MOTION.name * (header_key(column.name) in axes))
        for column in columns
    ]


def heart_source(name: str, timed: Timed, signals: ColumnKinds, rate_hz: float | None) -> ArraySource:
    """`signals` must include beats or heart rate."""
    signals = [(column, kind) for column, kind in signals if kind]
    beats = next((column for column, kind in signals if kind == BEATS.name and _seem_beats(column)), None)
    own_hz = max((mean_rate_hz(np.sort(times[np.isfinite(times)])) for _, times in timed if rate_hz), default=0)
    if timed and rate_hz and abs(own_hz / rate_hz - 1) >= 0.1:
        log.warning("%s: its times say %.4g Hz; ignoring them for --rate %g", name, own_hz, rate_hz)
        timed = []
    n_rows = len(signals[0][0].values)
    if timed:
        start, times_s, rows = placed(name, timed)
        signals = [(replace(column, values=column.values[rows]), kind) for column, kind in signals]
        steps_s = [usual_step_s(times_s[np.isfinite(column.values)]) for column, _ in signals]
        # The last row lasts its usual gap.
        duration_s = times_s[-1] + min((step_s for step_s in steps_s if step_s), default=0.0)
    elif rate_hz:
        if beats:
            log.warning(
                "%s: taking its rows for samples at --rate %g. If each is a beat, leave that out", name, rate_hz
            )
        step_s = round(1 / rate_hz) if abs(round(1 / rate_hz) * rate_hz - 1) < 0.015 else 1 / rate_hz  # as 0.033
        start, times_s, duration_s = None, np.arange(n_rows) * float(step_s), n_rows * step_s
    elif beats:
        lengths_s = in_ms(beats.values) / 1000
        start, times_s = None, np.cumsum(np.nan_to_num(lengths_s, nan=typical(lengths_s)))
        duration_s = times_s[-1]
    elif all(kind != HEART_RATE.name for _, kind in signals):
        start, times_s, duration_s = None, np.zeros(n_rows), 0.0  # the values are refused below
    else:
        raise InputError(
            f"{name} has no time column that gives a sampling rate. State the rate with --rate HZ: "
            "1 for a row a second, or 0.0333 for a row every 30 s."
        )
    return traces_source(name, signals, times_s, duration_s, start)


def _seem_beats(column: Column) -> bool:
    return not fault_of(column, BEATS.name, np.zeros(len(column.values)))


def placed(name: str, timed: Timed) -> tuple[datetime | None, Floats, Ints]:
    """The moment of time zero, rising times from it, and the rows that have them."""
    all_times_s = steadiest([times for _, times in timed])
    clock = next(column for column, times in timed if times is all_times_s)
    rows = np.flatnonzero(np.isfinite(all_times_s))
    steps_s = np.diff(all_times_s[rows])
    rows = rows[::-1] if np.sum(steps_s < 0) > np.sum(steps_s > 0) else rows
    start, first_s = (
        first_moment([column for column, _ in timed], [t for _, t in timed]),
        all_times_s[rows[0]],
    )
    if clock.has_date or is_unix_time(first_s):
        rows = rows[np.argsort(all_times_s[rows], kind="stable")]
    times_s = all_times_s[rows]
    steps_s = np.diff(times_s, prepend=times_s[0])
    if (steps_s < -EPOCH_S).any():
        log.warning("%s: its clock steps back by %.0f s; carrying on from the row before", name, -steps_s.min())
        times_s = times_s + np.where(steps_s < -EPOCH_S, usual_step_s(times_s) - steps_s, 0).cumsum()
    has_own_zero = times_s[0] < EPOCH_S and times_s[-1] > 0 and not (clock.is_moment and times_s[0] < 0)
    zero_s = 0.0 if has_own_zero else times_s[0]
    if 0 < zero_s < _OWN_CLOCK_S and not clock.is_moment:
        text = "%s: its first row, at %.0f s, is taken as the start. If a scoring begins at 0, add an empty row there"
        log.warning(text, name, zero_s)
    if times_s[0] < zero_s - EPOCH_S:
        log.info("%s: staging from its time 0, and leaving out the %.0f s before", name, -times_s[0])
    check_duration(name, max(times_s.max() - zero_s, abs(zero_s - first_s) if start else 0))
    return start and start + timedelta(seconds=zero_s - first_s), np.maximum.accumulate(times_s - zero_s), rows


def traces_source(
    name: str, signals: ColumnKinds, times_s: Floats, duration_s: float, start: datetime | None
) -> ArraySource:
    """Unusable columns are left out. Raises if no beats or heart rate remain."""
    faults = [fault_of(column, kind, times_s) for column, kind in signals]
    texts = [f"{name}: {column.name!r} {fault}." for (column, _), fault in zip(signals, faults, strict=True)]
    hearts = [at for at, (_, kind) in enumerate(signals) if kind in HEART_KINDS]
    if all(faults[at] for at in hearts):
        raise InputError(texts[hearts[0]])
    check_duration(name, duration_s)
    for text in {kind: text for (_, kind), text, fault in zip(signals, texts, faults, strict=True) if fault}.values():
        log.warning("%s Going on without it.", text)
    usable = [signal for signal, fault in zip(signals, faults, strict=True) if not fault]
    for column, kind in usable:
        if kind == BEATS.name:
            _warn_of_other_unit(name, column)
    channels = [trace_channel(column, kind) for column, kind in usable]
    source = ArraySource(name, channels, [trace(column.values, kind, times_s, duration_s) for column, kind in usable])
    source.start = start
    return source


def _warn_of_other_unit(name: str, column: Column) -> None:
    stated = re.search(r"(?:(ms|msec)|s|sec|seconds)\W*$(?<!intervals)", f"{column.name} {column.unit}".strip().lower())
    if stated and bool(stated[1]) == (are_seconds := typical(column.values) < 10):
        unit = "seconds" if are_seconds else "milliseconds"
        log.warning("%s: %r is in %s by its values, whatever its title says", name, column.name, unit)


def refuse_motion_alone(name: str, signals: ColumnKinds) -> None:
    if all(kind in (ACTIVITY.name, MOTION.name) for _, kind in signals):
        raise InputError(
            f"{name} holds only motion, which needs heart data beside it. "
            "Add a column heart_rate_bpm or rr_ms, or give the same session's file of beats or ECG."
        )
