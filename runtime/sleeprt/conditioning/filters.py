"""Filtering and resampling in one FFT.

A window of known duration has its bins at the same frequencies whatever its number of samples. So
one analogue response serves every input rate, and cutting or padding the spectrum gives the model's
rate.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from sleeprt.base.arrays import Floats, Mask, Spectrum
from sleeprt.sleep.card import Band
from sleeprt.sleep.stages import EPOCH_S

HIGHPASS_ORDER = 2
LOWPASS_ORDER = 8
MAINS_HZ = (50.0, 60.0)
NOTCH_QUALITY = 12.0


def mains_aliases_hz(rate_hz: float) -> list[float]:
    return [abs((mains_hz + rate_hz / 2) % rate_hz - rate_hz / 2) for mains_hz in MAINS_HZ]


def _butterworth(s: Spectrum, order: int) -> Spectrum:
    poles = np.exp(1j * np.pi * (2 * np.arange(order) + order + 1) / (2 * order))
    response: Spectrum = 1 / np.prod(s[:, None] - poles, axis=1)
    return response


@lru_cache(maxsize=64)
def _response(band: Band, window_s: float, n_bins: int) -> Spectrum:
    s: Spectrum = np.arange(n_bins, dtype=complex) * (1j / window_s)
    response: Spectrum = np.ones(n_bins, complex)
    if band.highpass_hz:
        ratio = s / band.highpass_hz
        response = response * ratio**HIGHPASS_ORDER * _butterworth(ratio, HIGHPASS_ORDER)
    if band.lowpass_hz:
        response = response * _butterworth(s / band.lowpass_hz, LOWPASS_ORDER)
    for mains_hz in MAINS_HZ if band.notch else ():
        response = (
            response * (s**2 + mains_hz**2) / (s**2 + s * mains_hz / NOTCH_QUALITY + mains_hz**2)
        )
    response[0] = 0
    return response


@lru_cache(maxsize=16)
def ramp(n_samples: int) -> Floats:
    return np.linspace(0.0, 1.0, n_samples)


def detrend(samples: Floats) -> Floats:
    """Subtract the line through the end samples.

    The FFT joins the ends, and a step there would leak everywhere.
    """
    level = ramp(len(samples)) * (samples.item(0) - samples.item(-1))
    level += samples
    level -= samples.item(0)
    return level


def tapered(samples: Floats) -> Floats:
    """Detrend and taper for spectral analysis.

    The ends are averaged, or mains hum would tilt the trend line.
    """
    n_end, fade = max(1, round(len(samples) / EPOCH_S / 10)), _fade(len(samples) // 120)
    first, last = (
        samples[:n_end].sum() / n_end,
        samples[-n_end:].sum() / n_end,
    )  # whole cycles of 50 Hz, and of 60
    level: Floats = ramp(len(samples)) * (first - last)
    level += samples
    level -= first
    level[: len(fade)] *= fade
    level[len(level) - len(fade) :] *= fade[::-1]
    return level


@lru_cache(maxsize=16)
def _fade(n_samples: int) -> Floats:
    fade: Floats = np.sin(np.pi / 2 * ramp(n_samples)) ** 2
    return fade


def _transform(window: Floats, response: Spectrum, n_out: int) -> Floats:
    spectrum = np.fft.rfft(window, norm="forward")[: len(response)]
    spectrum *= response[: len(spectrum)]
    return np.fft.irfft(spectrum, n_out, norm="forward")


def _joined(parts: Sequence[Floats], band: Band) -> Floats:
    window = np.concatenate(parts)
    # A second-order high-pass removes the line between the ends anyway.
    return detrend(window) if band.highpass_hz else window - window[0]


def causal_response(band: Band, n_out: int) -> Spectrum:
    """The frequency response, at the FFT bins of an epoch and the 15 s before it."""
    return _response(band, 1.5 * EPOCH_S, n_out * 3 // 4 + 1)


def causal_filter(previous: Floats | None, epoch: Floats, band: Band, n_out: int) -> Floats:
    """One epoch, filtered and resampled to `n_out`, with the 15 s before it to settle
    the filters.
    """
    n_warm_up = len(epoch) // 2
    warm_up = (
        epoch[n_warm_up:0:-1]
        if previous is None or len(previous) < n_warm_up
        else previous[-n_warm_up:]
    )
    return _transform(
        _joined((warm_up, epoch), band), causal_response(band, n_out), n_out * 3 // 2
    )[-n_out:]


def zero_phase_filter(
    before: Floats, epoch: Floats, after: Floats, band: Band, n_out: int
) -> Floats:
    """As filtering forwards and backwards would give, from the epoch and its two neighbours."""
    response = _response(band, 3 * EPOCH_S, 3 * n_out // 2 + 1)
    return _transform(_joined((before, epoch, after), band), response * response.conj(), 3 * n_out)[
        n_out:-n_out
    ]


def resample(samples: Floats, n_out: int) -> Floats:
    """The same stretch of time in `n_out` samples, unfiltered."""
    flat = np.ones(n_out // 2 + 1, complex)
    line = samples[0] + (samples[-1] - samples[0]) * ramp(n_out)
    resampled: Floats = _transform(detrend(samples), flat, n_out) + line
    return resampled


def interpolate_gaps(samples: Floats, known: Mask) -> Floats:
    """Draw straight lines over the samples that are not known."""
    at = np.flatnonzero(known)
    bridged: Floats = np.interp(np.arange(len(samples)), at, samples[at])
    return bridged
