"""Beat times from one window of ECG or PPG, in any unit and at either polarity.

Both detectors filter the signal's slope, in which a stretch that is missing or switched off can
simply be zero. They take the prominent peaks, and keep them only where the neighbouring beats have
a consistent shape.
"""

import math
from dataclasses import dataclass

import numpy as np

from sleeprt.base.arrays import Floats, Ints, Mask, Spectrum
from sleeprt.conditioning.filters import interpolate_gaps
from sleeprt.conditioning.repair import runs_of

# A beat nearer than this to a window's end may be missed or misplaced: take it from the next
# window.
EDGE_S = 1.0
_LEAST_RATE_HZ = 10.0
_SHORTEST_STRETCH_S = 2.0
_SHORTEST_INTERVAL_S = 0.15
_LONGEST_INTERVAL_S = 2.5
_FEWEST_BEATS = 4
_TINY = 1e-100


@dataclass(frozen=True)
class _Wave:
    rate_hz: float  # the slope is resampled to at least this rate
    highpass_hz: float
    lowpass_hz: float
    bridged_s: float  # a gap up to this long hides no beat
    held_s: float  # one value for this long is a sensor that is off
    settling_s: float  # left out at each end of a stretch
    fade_s: float


_ECG = _Wave(
    rate_hz=125,
    highpass_hz=5,
    lowpass_hz=22,
    bridged_s=0.03,
    held_s=2.0,
    settling_s=0.05,
    fade_s=0.15,
)
_PULSE = _Wave(
    rate_hz=50,
    highpass_hz=0.5,
    lowpass_hz=6,
    bridged_s=0.13,
    held_s=1.0,
    settling_s=0.25,
    fade_s=0.2,
)


@dataclass(frozen=True)
class _Slope:
    values: Floats
    live: Mask
    rate_hz: float
    start_s: float

    def steps(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)

    def seconds(self, at: Floats) -> Floats:
        return at / self.rate_hz + self.start_s

    def shapes(self, at: Ints, before_s: float, after_s: float) -> Floats:
        offsets = np.arange(-self.steps(before_s), self.steps(after_s) + 1)
        return _unit(self.values.take(at[:, None] + offsets, mode="clip"))


def ecg_beats_s(samples: Floats, rate_hz: float) -> Floats:
    """Seconds from the first sample to the centre of each QRS complex. NaN is a missing sample."""
    slope = _filtered_slope(samples, rate_hz, _ECG)
    if slope is None:
        return np.empty(0)
    envelope = np.sqrt(np.convolve(slope.values**2, np.hanning(2 * slope.steps(0.08) + 1), "same"))
    at = _prominent_peaks(envelope, slope, refractory_s=0.2, echo_s=0.36, share=0.3)
    if len(at) < _FEWEST_BEATS:
        return np.empty(0)
    second = np.arange(-slope.steps(0.5), slope.steps(0.5), 2)
    floor = np.sort(envelope.take(at[:, None] + second, mode="clip"), axis=1)[:, len(second) // 4]
    contrast = envelope[at] / (floor + _TINY)
    at, shift = _aligned(slope, at)
    shapes = slope.shapes(at, 0.12, 0.12)
    likeness = np.sort(shapes @ shapes.T, axis=1)[
        :, -3
    ]  # to two others, since ectopic beats have their own shape
    among_beats = (_running_median(contrast, 4) > 4) & (_running_median(likeness, 4) > 0.88)
    is_beat = contrast > np.where(likeness > 0.8, 2, 5)
    return _in_runs(slope.seconds(at + shift)[among_beats & is_beat])


def pulse_beats_s(samples: Floats, rate_hz: float) -> Floats:
    """Seconds from the first sample to the steepest rise of each pulse. NaN is a missing sample."""
    slope = _filtered_slope(samples, rate_hz, _PULSE)
    if slope is None:
        return np.empty(0)
    # A pulse rises faster than it falls. Each piece has one vote, so that a movement cannot flip
    # the polarity.
    pieces = _unit(_pieces(slope.values[slope.live], slope.steps(2)))
    skewness = (pieces * pieces * pieces).mean() * pieces.shape[1] ** 1.5
    rise = slope.values if skewness > 0 else -slope.values
    at = _prominent_peaks(rise, slope, refractory_s=0.27, echo_s=0.45, share=0.35)
    if (
        len(at) < _FEWEST_BEATS or abs(skewness) < 0.06
    ):  # no skew means a sine, such as aliased mains
        return np.empty(0)
    shapes = slope.shapes(at, 0.3, 0.4)
    likeness = shapes @ _template(shapes)
    at = at[(_running_median(likeness, 3) > 0.92) & (likeness > 0.6)]
    return _in_runs(slope.seconds(at + _vertex(rise, at)))


def _filtered_slope(samples: Floats, rate_hz: float, wave: _Wave) -> _Slope | None:
    if not (rate_hz >= _LEAST_RATE_HZ and len(samples) > _SHORTEST_STRETCH_S * rate_hz):
        return None
    differences, stretches = _differences(samples, rate_hz, wave)
    if not stretches:
        return None
    n_in = _fast_length(len(samples))
    n_out = _fast_length(math.ceil(n_in * wave.rate_hz / rate_hz))
    ratio = n_out / n_in
    faded, live = np.zeros(n_in), np.zeros(math.ceil(len(samples) * ratio), bool)
    fade = np.sin(np.linspace(0, np.pi / 2, round(wave.fade_s * rate_hz) + 2)[1:-1]) ** 2
    for start, stop in stretches:
        faded[start:stop] = differences[start:stop] - differences[start:stop].mean()
        faded[start : start + len(fade)] *= fade
        faded[stop - len(fade) : stop] *= fade[::-1]
        live[math.ceil((start + len(fade)) * ratio) : int((stop - len(fade)) * ratio)] = True
    spectrum: Spectrum = np.fft.rfft(faded)[: n_out // 2]
    squared_hz = (np.arange(len(spectrum)) * (rate_hz / n_in)) ** 2
    # Gaussian edges hardly ring, so an artefact stays local.
    lowpass = np.exp(-np.minimum((squared_hz / wave.lowpass_hz**2) ** 2, 40))
    spectrum *= lowpass - lowpass * np.exp(-np.minimum(squared_hz / wave.highpass_hz**2, 40))
    values = np.fft.irfft(spectrum, n_out)[: len(live)]
    size = np.abs(values).sum()
    whole = sum(np.abs(differences[start:stop]).sum() for start, stop in stretches)
    if size <= 1e-3 * whole + _TINY:  # only what rounding leaves of mains or of a drift
        return None
    return _Slope(values / size, live, rate_hz * ratio, start_s=0.5 / rate_hz)


def _differences(
    samples: Floats, rate_hz: float, wave: _Wave
) -> tuple[Floats, list[tuple[int, int]]]:
    """The first differences, and the stretches in which the sensor was on and had settled."""
    with np.errstate(all="ignore"):
        samples = np.asarray(samples, float)
        known = np.isfinite(samples)
    if not known.any():
        return samples, []
    samples = np.where(known, samples, 0)
    samples = np.ldexp(
        samples, -math.frexp(np.abs(samples).max())[1]
    )  # exact, and nothing overflows after it
    off = []
    if not known.all():
        samples = interpolate_gaps(samples, known)
        off = [(start - 1, stop) for start, stop in _long_runs(~known, wave.bridged_s * rate_hz)]
    differences = np.diff(samples)
    off += _long_runs(differences == 0, wave.held_s * rate_hz)
    stretches, settling, since = [], math.ceil(wave.settling_s * rate_hz), 0
    for until, resumed in [*sorted(off), (len(differences), 0)]:
        if until - since >= _SHORTEST_STRETCH_S * rate_hz:
            stretches.append((since + settling, until - settling))
        since = max(since, resumed)
    return differences, stretches


def _long_runs(mask: Mask, length: float) -> list[tuple[int, int]]:
    """A run at either end counts too: the window may hold only a little of it."""
    starts, stops = runs_of(mask).T
    long = (stops - starts > length) | (starts == 0) | (stops == len(mask))
    return list(zip(starts[long].tolist(), stops[long].tolist(), strict=True))


def _fast_length(least: int) -> int:
    unit = 1 << max(0, least.bit_length() - 4)
    return next(unit * factor for factor in (8, 9, 10, 12, 15, 16) if unit * factor >= least)


def _pieces(values: Floats, length: int) -> Floats:
    count = max(1, len(values) // length)
    return values[: len(values) // count * count].reshape(count, -1)


def _prominent_peaks(
    height: Floats, slope: _Slope, refractory_s: float, echo_s: float, share: float
) -> Ints:
    """The peaks that reach `share` of the usual beat's height, except T waves and dicrotic waves
    (echoes).
    """
    at = np.flatnonzero(
        (height == _running_max(height, slope.steps(refractory_s))) & (height > 0) & slope.live
    )
    pieces = _pieces(height[slope.live], slope.steps(1.5))
    piece = np.searchsorted(np.flatnonzero(slope.live), at) / pieces.shape[1] - 0.5
    usual = np.interp(piece, np.arange(len(pieces)), _running_median(pieces.max(axis=1), 3))
    size = height[at] / (share * np.maximum(usual, _TINY))
    at, size = at[size > 0.5], size[size > 0.5]
    echo = np.zeros(len(at), bool)
    echo[1:] = (np.diff(at) < slope.steps(echo_s)) & (height[at[1:]] < 0.6 * height[at[:-1]])
    beats: Ints = at[~echo & (size > 1)]
    if len(beats) < _FEWEST_BEATS:
        return beats
    # A lower peak is a beat too, if it lies where the rhythm lacks one.
    interval = np.sort(np.diff(beats))[len(beats) // 2 - 1]
    is_low = ~echo & (size <= 1)
    for low in at[is_low][np.argsort(-size[is_low])]:
        if np.abs(beats - low).min() > 0.65 * interval:
            beats = np.append(beats, low)
    return np.sort(beats)


def _running_max(values: Floats, reach: int) -> Floats:
    highest, width = np.concatenate((np.zeros(reach), values, np.zeros(reach))), 1
    while width <= 2 * reach:
        step = min(width, 2 * reach + 1 - width)
        highest, width = np.maximum(highest[step:], highest[:-step]), width + step
    return highest


def _running_median(values: Floats, reach: int) -> Floats:
    """Near an end, the window is shifted inwards."""
    width = min(len(values), 2 * reach + 1)
    first = np.minimum(np.maximum(np.arange(len(values)) - reach, 0), len(values) - width)
    return np.sort(values[first[:, None] + np.arange(width)], axis=1)[:, (width - 1) // 2]


def _unit(rows: Floats) -> Floats:
    scaled: Floats = rows / np.sqrt((rows * rows).sum(axis=-1, keepdims=True) + _TINY)
    return scaled


def _template(shapes: Floats) -> Floats:
    """The mean of the half of the shapes that lie nearest to the most typical one."""
    likeness = shapes @ shapes.T
    nearest = np.argsort(-likeness[likeness.sum(axis=1).argmax()])[: len(shapes) // 2 + 1]
    return _unit(shapes[nearest].sum(axis=0))


def _aligned(slope: _Slope, at: Ints) -> tuple[Ints, Floats]:
    """Where the usual complex fits each beat best, and how far from there its centre lies."""
    usual = _template(slope.shapes(at, 0.2, 0.2))
    lags = np.arange(len(usual)) - len(usual) // 2
    fit = np.correlate(slope.values, usual, "same")
    fits = fit.take(at[:, None] + lags, mode="clip")
    near = at + lags[np.where(np.abs(lags) <= slope.steps(0.04), fits, -np.inf).argmax(axis=1)]
    # A peak may be a tall P wave. But a beat of another shape fits nowhere, and must not be moved
    # far.
    far = at + lags[fits.argmax(axis=1)]
    best = np.where(slope.shapes(far, 0.2, 0.2) @ usual > 0.8, far, near)
    # The centre of energy, unlike the highest lobe, cannot jump from one window to the next.
    power = np.where(np.abs(lags) <= slope.steps(0.1), usual * usual, 0)
    return best, _vertex(fit, best) + lags @ power / (power.sum() + _TINY)


def _vertex(values: Floats, at: Ints) -> Floats:
    """Each peak's offset in samples, by parabolic interpolation."""
    before, peak, after = values.take(at + np.arange(-1, 2)[:, None], mode="clip")
    offset: Floats = np.clip(
        (after - before) / (2 * np.maximum(2 * peak - before - after, _TINY)), -1, 1
    )
    return offset


def _in_runs(beat_s: Floats) -> Floats:
    """Keep only runs of consecutive beats: isolated ones are usually noise."""
    beat_s = np.sort(beat_s)
    beat_s = beat_s[np.diff(beat_s, prepend=-np.inf) > _SHORTEST_INTERVAL_S]
    run = np.cumsum(np.diff(beat_s, prepend=-np.inf) > _LONGEST_INTERVAL_S)
    return beat_s[np.bincount(run)[run] >= _FEWEST_BEATS]
