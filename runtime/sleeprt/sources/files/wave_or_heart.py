"""Tell intervals or heart rate from a raw wave, where the titles and the times leave it open."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.limits import MIN_PULSE_RATE_HZ
from sleeprt.sleep.kinds import MOTION
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.files.timed_rows import PLAUSIBLE_WAVE_HZ, Signal, rows_per_unit, wave_unit
from sleeprt.sources.files.traces import HEART_KINDS, POSSIBLE_BPM, POSSIBLE_MS, in_ms, typical
from sleeprt.tables.clock import Clock
from sleeprt.tables.times import DAY_S
from sleeprt.tables.titles import UNITS_S, key_of

_WAVE_TITLE = re.compile(
    r"(e[eomck]g|ppg|pleth|bvp)(raw|\d*|[mu]?v)|(eeg)?([cfo][1-4z]|fp[12z])([am][12]|cz)?"
)
_MOST_VALUES_PER_S = 3.0
# A heart rate that was interpolated changes in every row, but by a small share each second.
_MOST_CHANGE_PER_S = 0.1
_FEWEST_SMOOTH_HZ = 22.0
_WINDOW_S = 8
_N_WINDOWS = 40


def holds_a_wave(
    signals: Sequence[Signal], clock: Clock | None, rate_hz: float | None, named: Mapping[str, str]
) -> bool:
    """For a table with a column that is titled as heart data."""
    may_be_wave = any(
        not signal.kind or (_may_be_raw_pulse(signal) and signal.kind not in named)
        for signal in signals
    )
    return may_be_wave and (rate_hz or _fast_rate_hz(signals, clock)) >= 0.9 * MIN_PULSE_RATE_HZ


def is_fast(signals: Sequence[Signal], clock: Clock) -> bool:
    return _fast_rate_hz(signals, clock) >= PLAUSIBLE_WAVE_HZ[0]


def _may_be_raw_pulse(signal: Signal) -> bool:
    """Home-made sensors call their wave `hr` or `pulse`."""
    return key_of(signal.label) in ("hr", "pulse") and bool(np.isfinite(signal.values).mean() > 0.5)


def _fast_rate_hz(signals: Sequence[Signal], clock: Clock | None) -> float:
    """Rows a second if the clock suits a wave, and else 0.

    Steps of 30 are milliseconds beside a wave, and seconds in a watch's export.
    """
    if clock is None or (unit := wave_unit(clock)) not in UNITS_S:
        return 0.0
    rate_hz = rows_per_unit(clock) / UNITS_S[unit]
    return rate_hz if unit == "seconds" or _can_come_so_fast(signals, rate_hz) else 0.0


def _can_come_so_fast(signals: Sequence[Signal], rate_hz: float) -> bool:
    others = [signal for signal in signals if signal.kind in ("", MOTION.name)]
    if any(_WAVE_TITLE.fullmatch(key_of(signal.label)) for signal in others):
        return True
    hearts = [signal for signal in signals if signal.kind in HEART_KINDS]
    heart = max(hearts, key=lambda signal: np.count_nonzero(signal.values > 0))
    values = heart.values[heart.values > 0]
    is_no_rate = not POSSIBLE_BPM[0] <= typical(values) <= POSSIBLE_BPM[1]
    if _may_be_raw_pulse(heart) and (is_no_rate or _has_pulse(values, rate_hz)):
        return True

    # Else fast rows hold a slow heart only beside something faster, or with most cells empty.
    duration_s = len(heart.values) / rate_hz
    if duration_s < EPOCH_S or not (others or len(values) < len(heart.values) / 2):
        return False
    changes = np.abs(np.diff(values)) / typical(values)
    is_smooth = rate_hz > _FEWEST_SMOOTH_HZ and changes.sum() < _MOST_CHANGE_PER_S * duration_s
    return bool(is_smooth or np.count_nonzero(changes) < _MOST_VALUES_PER_S * duration_s)


def are_untitled_beats(values: Floats, clock: Clock | None) -> bool:
    """A time column, if there is one, must be their running sum."""
    if clock:
        steps_ms = in_ms(np.diff(clock.times))
        lengths_ms = in_ms(values)
        shares = (
            np.mean(np.abs(steps_ms - each) < 2) for each in (lengths_ms[1:], lengths_ms[:-1])
        )
        if max(shares) <= 0.8:
            return False
    return are_intervals(values)


def are_intervals(values: Floats) -> bool:
    """Raw counts may lie in the same range.

    But a wave is smooth from row to row, or repeats itself.
    """
    all_ms = in_ms(values[np.isfinite(values)])
    is_possible = (all_ms >= POSSIBLE_MS[0]) & (all_ms <= POSSIBLE_MS[1])
    lengths_ms = all_ms[is_possible]
    if np.nansum(all_ms) > 1000 * DAY_S or len(np.unique(lengths_ms)) <= 10:
        return False
    slope = np.mean(np.abs(np.diff(lengths_ms)).clip(max=150))
    curvature = np.mean(np.abs(np.diff(lengths_ms, 2)).clip(max=150))
    if is_possible.mean() < 0.95 or curvature <= slope:
        return False
    return not any(_has_pulse(lengths_ms, rate_hz) for rate_hz in (25, 64, 128, 300, 1000))


def _has_pulse(values: Floats, rate_hz: float) -> bool:
    """Whether enough windows repeat at a plausible heart rate, if sampled at `rate_hz`."""
    width = round(_WINDOW_S * rate_hz)
    windows = values[: len(values) // width * width].reshape(-1, width)
    if not len(windows):
        return False
    windows = windows[:: len(windows) // _N_WINDOWS + 1]
    power = np.abs(np.fft.rfft(windows - np.median(values), axis=1)) ** 2
    power[:, : round(0.7 * _WINDOW_S)] = 0  # breathing and drift
    autocorrelation = np.fft.irfft(power, width, axis=1)
    at_beat_lags = autocorrelation[:, round(0.35 * rate_hz) : round(1.5 * rate_hz)]
    repeats = at_beat_lags.max(axis=1) > 0.5 * autocorrelation[:, 0]
    peaks_low = power.argmax(axis=1) < 3.5 * _WINDOW_S
    return bool(np.mean(repeats & peaks_low) > 0.3)
