"""Samples that a device took evenly, and that were stamped as they arrived. They are never resampled."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.sources.files.clocks import first_moment
from sleeprt.sources.files.columns import Column
from sleeprt.sources.source import ArraySource, Channel

log = logging.getLogger(__name__)

_LONGEST_WAIT_S = 1.5  # between two bursts of a link that is up
_LONGEST_BACKLOG_S = 30.0
_RATE_SHARES = (0.7, 1.04)  # arrival rate over device rate; loss can only lower it
_EVEN_S = 0.1


def arrival_rate_hz(times_s: Floats) -> float | None:
    """Rows a second while the link was up; None if the times are missing or too coarse to tell."""
    known_s = times_s[np.isfinite(times_s)]
    steps_s = np.diff(known_s)
    if not len(steps_s):
        return None
    linked = np.abs(steps_s) <= max(_LONGEST_WAIT_S, 12 * float(np.median(steps_s)))
    # A stall, unlike an outage, is followed by a burst of buffered rows.
    pauses = np.flatnonzero(~linked & (steps_s > 0) & (steps_s <= _LONGEST_BACKLOG_S))
    halves_s = known_s[pauses + 1] + np.outer((0.45, 0.9), steps_s[pauses])
    middle, end = np.searchsorted(np.maximum.accumulate(known_s), halves_s)
    linked[pauses] = middle - pauses > 2 * (end - middle)
    span_s = float(steps_s[linked].sum())
    rows_per_stamp = len(times_s) / len(known_s)
    return float(np.count_nonzero(linked)) * rows_per_stamp / span_s if span_s > 1e-6 else None


def device_source(
    name: str,
    channels: Sequence[Channel],
    signals: Sequence[Floats],
    times_s: Floats,
    usual_hz: Sequence[float],
    given_hz: float | None,
) -> ArraySource:
    """The channels get their rate here: the user's, or else one of `usual_hz`, which has the likeliest first."""
    if not len(times_s):
        raise InputError(f"{name} holds no samples. Record again, and check that the device is streaming.")
    if np.count_nonzero(np.diff(times_s) < 0) > 2 * np.count_nonzero(np.diff(times_s) > 0) + 10:
        raise InputError(f"{name} has its newest rows first. Give the file as it was recorded.")
    arrived_hz = arrival_rate_hz(times_s)
    rates_hz = [given_hz] if given_hz else usual_hz
    stamps = None
    if arrived_hz and (rate_hz := fitting_hz(arrived_hz, rates_hz)):
        stamps = _taken_at_s(times_s, rate_hz)
        if arrived_hz < 0.97 * rate_hz:
            log.warning("%s: taking it for %g Hz, with %.0f%% lost", name, rate_hz, 100 - 100 * arrived_hz / rate_hz)
    elif arrived_hz and not given_hz:
        rate_hz = float(f"{arrived_hz:.4g}")
        stamps = _taken_at_s(times_s, rate_hz)
        log.warning("%s: taking the rate of %g Hz from its times; state another with --rate HZ", name, rate_hz)
    elif rates_hz:
        rate_hz = rates_hz[0]
        says = f"say {arrived_hz:.4g} Hz" if arrived_hz else "are missing or rounded"
        log.warning("%s: its times %s; counting samples at %g Hz, so no gap can be seen", name, says, rate_hz)
    else:
        raise InputError(
            f"{name} has no times that give its rate; a spreadsheet may have rounded them. "
            "Give the file as it was recorded, or state the rate with --rate HZ."
        )
    described = [
        replace(channel, rate_hz=rate_hz, passed_over="flat" if _is_flat(signal) else channel.passed_over)
        for channel, signal in zip(channels, signals, strict=True)
    ]
    return ArraySource(name, described, signals, stamps)


def first_arrival(times_s: Floats, clocks: Sequence[Column] = ()) -> datetime | None:
    """When the first row with a believable stamp came, by a column of dates or else by Unix time."""
    first = np.flatnonzero(np.isfinite(times_s))[:1]
    return first_moment([replace(clock, values=clock.values[first]) for clock in clocks], [times_s[first]])


def fitting_hz(arrived_hz: float, rates_hz: Sequence[float]) -> float | None:
    """The rate that matches with no loss, or else the likeliest that matches with some."""
    whole = [hz for hz in rates_hz if abs(arrived_hz / hz - 1) < 0.01]
    return next(iter(whole + [hz for hz in rates_hz if _RATE_SHARES[0] < arrived_hz / hz < _RATE_SHARES[1]]), None)


def _is_flat(signal: Floats) -> bool:
    """An input that is switched off reads zero, and an open one sits at the rail."""
    return bool(np.count_nonzero(np.abs(np.diff(signal)) > 0) < 0.1 * (len(signal) - 1))


def _taken_at_s(times_s: Floats, rate_hz: float) -> Floats | None:
    """When each sample was taken; None if they are evenly spaced.

    A sample can arrive late, but those after it catch up. So its offset is the minimum of the later delays.
    """
    even_s = np.arange(len(times_s)) / rate_hz
    width = min(len(times_s), math.ceil(_LONGEST_BACKLOG_S * rate_hz))
    lateness_s = _sliding_minimum(times_s - even_s, width)
    # The last burst may be cut off before the delay has caught up.
    settled_s = lateness_s[: max(1, len(times_s) - round(_LONGEST_WAIT_S * rate_hz))]
    return None if np.ptp(settled_s) < _EVEN_S else even_s + lateness_s


def _sliding_minimum(values: Floats, width: int) -> Floats:
    """The minimum of each value and the `width` after it, in linear time."""
    padded = np.pad(values, (0, 2 * width - len(values) % width), constant_values=np.nan).reshape(-1, width)
    to_block_end = np.fmin.accumulate(padded[:, ::-1], axis=1)[:, ::-1].ravel()
    from_block_start = np.fmin.accumulate(padded, axis=1).ravel()
    least: Floats = np.fmin(to_block_end[: len(values)], from_block_start[width : width + len(values)])
    return least
