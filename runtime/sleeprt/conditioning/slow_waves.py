"""Forecast the slow wave's phase from the last three seconds of EEG.

The forecast is the linear one with the least error (Wiener's) for an EEG with the spectrum of deep sleep. It is worked
out for each rate and horizon, so no table of weights ties it to one rig.
"""

from functools import lru_cache

import numpy as np

from sleeprt.base.arrays import Floats, Spectrum
from sleeprt.conditioning.fast import Recent
from sleeprt.conditioning.filters import MAINS_HZ

BAND_HZ = (0.5, 2.0)
WINDOW_S = 3.0
_KNOTS_HZ = 32  # the weights are straight lines between knots
_RESOLUTION_S = 32
_LATE_DEG = 8.0  # by so much, on average, the larger waves of the training patients were ahead of their forecast
_LONGEST_HOLE_S = 0.15
# The median spectrum of N3 in the 18 training patients of the UCD study, from `python tools/fit_slow_waves.py`.
N3_HZ = (0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 1, 1.25, 1.5, 2, 3, 4, 6, 8, 10, 12, 14, 16, 20, 30)
N3_DB = (-3, -2, -2, 0, 0, -1, -2, -4, -6, -9, -12, -15, -19, -20, -22, -25, -26, -29, -33, -40)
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


class PhaseForecast:
    """Finds the moments, some 32 a second, from which the wave will reach a phase in `lead_s`."""

    def __init__(self, rate_hz: float, phase_deg: float, lead_s: float) -> None:
        self.rate_hz, self._stride = rate_hz, max(1, round(rate_hz / _KNOTS_HZ))
        weights = forecast_weights(rate_hz, lead_s + self._stride / rate_hz / 2) * np.exp(
            -1j * np.radians(phase_deg - _LATE_DEG)
        )
        self._weights = np.stack((weights.real, weights.imag), axis=1)
        self._recent = Recent(len(weights) + self._stride)

    def add(self, samples: Floats, times_s: Floats, *, wanted: bool) -> list[tuple[float, float]]:
        """The time of the last sample that each used, and the wave's size. Nothing is worked out unless `wanted`."""
        recent, length, stride = self._recent, len(self._weights), self._stride
        first = recent.n_kept + (-recent.count - 1) % stride
        recent.add(samples, times_s)
        if not wanted or first >= len(recent.samples):
            return []
        lasts = np.arange(first - stride, len(recent.samples), stride)
        windows = recent.windows(lasts, length)
        with np.errstate(invalid="ignore", over="ignore"):
            real, imag = ((windows - windows[:, -1:]) @ self._weights).T
            spans_s = recent.times_s[lasts] - recent.times_s[lasts + 1 - length]
        is_whole = np.abs(spans_s - WINDOW_S) < _LONGEST_HOLE_S
        crossings = ((imag[:-1] < 0) & (imag[1:] >= 0) & (real[1:] > 0) & is_whole[1:]).nonzero()[0] + 1
        return list(zip(recent.times_s[lasts[crossings]].tolist(), real[crossings].tolist(), strict=True))
