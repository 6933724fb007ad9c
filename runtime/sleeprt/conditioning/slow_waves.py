"""Forecast the slow wave's phase from the last three seconds of EEG.

The forecast is the linear one with the least error (Wiener's) for an EEG with the spectrum of deep sleep. It is worked
out for each rate and horizon, so no table of weights ties it to one rig.
"""

from functools import lru_cache

import numpy as np

from sleeprt.base.arrays import Floats, Spectrum
from sleeprt.conditioning.filters import MAINS_HZ

BAND_HZ = (0.5, 2.0)
WINDOW_S = 3.0
_KNOTS_HZ = 32  # the weights are straight lines between knots
_RESOLUTION_S = 32
# The median spectrum of N3 in the 18 training patients of the UCD study, from `python tools/fit_slow_waves.py`.
N3_HZ = (
    0.125,
    0.25,
    0.375,
    0.5,
    0.625,
    0.75,
    1.0,
    1.25,
    1.5,
    2.0,
    3.0,
    4.0,
    6.0,
    8.0,
    10.0,
    12.0,
    14.0,
    16.0,
    20.0,
    30.0,
)
N3_DB = (
    -3.4,
    -1.8,
    -1.5,
    -0.4,
    -0.1,
    -0.7,
    -2.2,
    -4.2,
    -6.4,
    -8.7,
    -12.2,
    -15.3,
    -19.0,
    -20.1,
    -21.5,
    -25.4,
    -26.2,
    -29.3,
    -33.0,
    -39.7,
)
_DRIFT_DB, _MAINS_DB = 40.0, 20.0  # above the slow waves; what the weights must be deaf to


def slow_wave_gain(hz: Floats) -> Floats:
    """Of a second-order Butterworth band-pass, run forwards and backwards: the offline reference."""
    low, high = BAND_HZ
    gain: Floats = (hz * (high - low)) ** 4 / ((hz * (high - low)) ** 4 + (hz * hz - low * high) ** 4)
    return gain


@lru_cache(maxsize=16)
def forecast_weights(rate_hz: float, horizon_s: float) -> Spectrum:
    """For the last samples, oldest first. Their sum of products is the band's analytic signal, so long after them."""
    ages_s = np.arange(round(WINDOW_S * rate_hz)) / rate_hz
    knots_s = np.arange(round(WINDOW_S * _KNOTS_HZ)) / _KNOTS_HZ
    basis = (1 - np.abs(ages_s - knots_s[:, None]) * _KNOTS_HZ).clip(0)
    n_fft = round(_RESOLUTION_S * rate_hz)
    hz, responses = np.fft.rfftfreq(n_fft, 1 / rate_hz), np.fft.rfft(basis, n_fft)
    power = 10 ** (np.interp(hz, N3_HZ, N3_DB) / 10)
    wanted = power * 2 * slow_wave_gain(hz) * np.exp(2j * np.pi * hz * horizon_s)
    power[hz < 0.04] += 10 ** (_DRIFT_DB / 10)
    for mains_hz in MAINS_HZ:
        power[np.abs(hz - abs((mains_hz + rate_hz / 2) % rate_hz - rate_hz / 2)) < 0.1] += 10 ** (_MAINS_DB / 10)
    covariance = 2 * ((responses * power) @ responses.conj().T).real
    weights: Spectrum = np.linalg.solve(covariance, responses.conj() @ wanted) @ basis
    weights -= weights.mean()
    return weights[::-1].copy()
