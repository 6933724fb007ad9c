"""Tell intervals or heart rate from a raw wave, where the titles and the times leave it open."""

import re
from collections.abc import Sequence

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.stages import EPOCH_S
from sleeprt.base.text import header_key
from sleeprt.sources.files.columns import Column
from sleeprt.sources.files.moments import DAY_S
from sleeprt.sources.files.traces import POSSIBLE_BPM, POSSIBLE_MS, in_ms, typical

_WAVE_TITLE = re.compile(r"(e[eomck]g|ppg|pleth|bvp)(raw|\d*|[mu]?v)|(eeg)?([cfo][1-4z]|fp[12z])([am][12]|cz)?")
_MOST_VALUES_PER_S = 3.0
_MOST_CHANGE_PER_S, _FEWEST_SMOOTH_HZ = 0.1, 22.0  # for an interpolated heart rate; the change is relative
_WINDOW_S, _N_WINDOWS = 8, 40


def may_be_raw_pulse(column: Column) -> bool:
    """Home-made sensors call their wave `hr` or `pulse`."""
    return header_key(column.name) in ("hr", "pulse") and bool(np.isfinite(column.values).mean() > 0.5)


def fits_rate(heart: Column, others: Sequence[Column], rate_hz: float) -> bool:
    """Whether rows can come this fast. Steps of 30 are milliseconds beside a wave, and seconds in a watch's export."""
    if any(_WAVE_TITLE.fullmatch(header_key(column.name)) for column in others):
        return True
    values, duration_s = heart.values[heart.values > 0], len(heart.values) / rate_hz
    if may_be_raw_pulse(heart) and (
        not POSSIBLE_BPM[0] <= typical(values) <= POSSIBLE_BPM[1] or _has_pulse(values, rate_hz)
    ):
        return True
    changes = np.abs(np.diff(values)) / typical(values)
    is_smooth = rate_hz > _FEWEST_SMOOTH_HZ and changes.sum() < _MOST_CHANGE_PER_S * duration_s
    is_slow_enough = is_smooth or np.count_nonzero(changes) < _MOST_VALUES_PER_S * duration_s
    return duration_s >= EPOCH_S and bool(is_slow_enough) and (bool(others) or len(values) < len(heart.values) / 2)


def are_intervals(values: Floats) -> bool:
    """Raw ADC counts may lie in the same range. But a wave is smooth from row to row, or repeats itself."""
    values_ms = in_ms(values[np.isfinite(values)])
    is_possible = (values_ms >= POSSIBLE_MS[0]) & (values_ms <= POSSIBLE_MS[1])
    is_too_long, values_ms = np.nansum(values_ms) > 1000 * DAY_S, values_ms[is_possible]
    if len(np.unique(values_ms)) <= 10 or is_possible.mean() < 0.95 or is_too_long:
        return False
    slope, curvature = (np.mean(np.minimum(np.abs(np.diff(values_ms, order)), 150)) for order in (1, 2))
    return bool(curvature > slope) and not any(_has_pulse(values_ms, rate_hz) for rate_hz in (25, 64, 128, 300, 1000))


def _has_pulse(values: Floats, rate_hz: float) -> bool:
    """Whether enough windows are periodic at a plausible heart rate, if sampled at `rate_hz`."""
    width = round(_WINDOW_S * rate_hz)
    windows = values[: len(values) // width * width].reshape(-1, width)
    power = np.abs(np.fft.rfft(windows[:: len(windows) // _N_WINDOWS + 1] - np.median(values), axis=1)) ** 2
    power[:, : round(0.7 * _WINDOW_S)] = 0
    autocorr = np.fft.irfft(power, width, axis=1)
    repeats = autocorr[:, round(0.35 * rate_hz) : round(1.5 * rate_hz)].max(axis=1) > 0.5 * autocorr[:, 0]
    return len(windows) > 0 and bool(np.mean(repeats & (power.argmax(axis=1) < 3.5 * _WINDOW_S)) > 0.3)
