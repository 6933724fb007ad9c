"""Samples with uneven times, put on an even grid. Gaps stay gaps."""

from collections.abc import Sequence

import numpy as np

from sleeprt.base.arrays import Floats, Mask

_BREAK = 12  # a step this many times the usual one is a gap, or a change of clock
_LONGEST_BURST = 400  # rows


def _breaks(times: Floats) -> Mask:
    steps = np.diff(times)
    forward = steps[steps > 0]
    breaks: Mask = np.abs(steps) > _BREAK * (np.percentile(forward, 75) if len(forward) else 0)
    # Frequent long steps come from rows stamped in bursts, and are not gaps.
    n_breaks = np.count_nonzero(breaks)
    long_bursts = n_breaks > len(steps) / _LONGEST_BURST + 20 and steps[~breaks].sum() < 0.2 * steps[breaks].sum()
    if long_bursts or n_breaks > 0.01 * len(steps) + 20:
        breaks = np.abs(steps) > 3 * np.median(np.abs(steps[breaks]))
    return breaks


def mean_rate_hz(times: Floats) -> float:
    steps = np.diff(times)[~_breaks(times)]
    return len(steps) / float(steps.sum()) if steps.sum() > 0 else 0.0


def regularise(times: Floats, signals: Sequence[Floats]) -> tuple[float, list[Floats], Floats | None]:
    """The rate, the signals at that rate, and their stamps if there are gaps."""
    known = np.flatnonzero(np.isfinite(times))
    rows = np.arange(known[0], known[-1] + 1)
    times, signals = np.interp(rows, known, times[known] - times[known[0]]), [signal[rows] for signal in signals]
    if np.mean(np.diff(times) < 0) > 0.5:  # newest first
        times, signals = times[::-1] - times[-1], [signal[::-1] for signal in signals]
    rate_hz = mean_rate_hz(times)
    if rate_hz <= 0:
        return 1e-9, list(signals), None
    whole_hz = round(rate_hz)
    if whole_hz and np.abs(times - np.arange(len(times)) / whole_hz).max() < 0.6 / whole_hz:
        return float(whole_hz), list(signals), None  # even, but for rounding in print

    stamps, resampled = [], []
    for rows in np.split(np.arange(len(times)), np.flatnonzero(_breaks(times)) + 1):
        taken_s = _dejittered(times[rows], rate_hz)
        stamps.append(taken_s[0] + np.arange(round((taken_s[-1] - taken_s[0]) * rate_hz) + 1) / rate_hz)
        resampled.append([np.interp(stamps[-1], taken_s, signal[rows]) for signal in signals])
    joined = [np.concatenate(parts) for parts in zip(*resampled, strict=True)]
    return rate_hz, joined, np.concatenate(stamps) if len(stamps) > 1 else None


def _dejittered(times: Floats, rate_hz: float) -> Floats:
    """Stamps that repeat or step back come from a coarse or a late clock, so only their trend is true."""
    steps = np.diff(times)
    if not len(steps) or np.mean(steps <= 0.05 / rate_hz) < 0.05:
        return np.maximum.accumulate(times)
    even = np.arange(len(times)) / rate_hz
    width = min(round(2 * rate_hz), len(times) - 1)
    sums = np.cumsum(np.pad(times - even, (width + 1, width), mode="reflect"))
    trend: Floats = np.maximum.accumulate(even + (sums[2 * width + 1 :] - sums[: len(times)]) / (2 * width + 1))
    return trend
