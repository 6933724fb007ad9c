"""Forecast the slow wave's phase from the last three seconds of EEG.

The forecast is a Wiener predictor for an EEG with the sleeper's spectrum. That spectrum starts as a
typical one of N3 and adapts through the night, so the forecast fits any rate, horizon and rig.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sleeprt.base.arrays import Floats, Spectrum
from sleeprt.base.state import check_shape
from sleeprt.conditioning.fast import Recent
from sleeprt.conditioning.filters import mains_aliases_hz, tapered
from sleeprt.conditioning.quality import LARGEST_VALUE
from sleeprt.sleep.stages import EPOCH_S

BAND_HZ = (0.5, 2.0)
WINDOW_S = 3.0
_KNOTS_HZ = 32  # the weights are straight lines between knots
_RESOLUTION_S = 32
_PRIOR_EPOCHS, _MEMORY_EPOCHS = 1, 40
_LONGEST_HOLE_S = 0.15
# The median spectrum of N3 in the 18 training patients of the UCD study, from `python
# tools/fit_slow_waves.py`.
N3_HZ = (0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 1, 1.25, 1.5, 2, 3, 4, 6, 8, 10, 12, 14, 16, 20, 30)
N3_DB = (-3, -2, -2, 0, 0, -1, -2, -4, -6, -9, -12, -15, -19, -20, -22, -25, -26, -29, -33, -40)
_DRIFT_DB, _MAINS_DB = 40.0, 20.0  # above the slow waves; interference that the weights must reject


def slow_wave_gain(hz: Floats) -> Floats:
    """Of a second-order Butterworth band-pass, run forwards and backwards: the offline
    reference.
    """
    low, high = BAND_HZ
    gain: Floats = (hz * (high - low)) ** 4 / (
        (hz * (high - low)) ** 4 + (hz * hz - low * high) ** 4
    )
    return gain


@lru_cache(maxsize=4)
def _problem(rate_hz: float) -> tuple[Floats, Floats, Spectrum, Floats]:
    """The knots' shapes; the frequencies under 32 Hz, and the knots' responses there; the
    covariance from the rest.
    """
    ages_s = np.arange(round(WINDOW_S * rate_hz)) / rate_hz
    knots_s = np.arange(round(WINDOW_S * _KNOTS_HZ)) / _KNOTS_HZ
    basis = (1 - np.abs(ages_s - knots_s[:, None]) * _KNOTS_HZ).clip(0)
    n_fft = round(_RESOLUTION_S * rate_hz)
    hz, responses = np.fft.rfftfreq(n_fft, 1 / rate_hz), np.fft.rfft(basis, n_fft)
    is_low = hz < _KNOTS_HZ
    power = np.where(is_low, 1e-6, 10 ** (N3_DB[-1] / 10))
    power[hz < 0.04] += 10 ** (_DRIFT_DB / 10)
    for alias_hz in mains_aliases_hz(rate_hz):
        power[np.abs(hz - alias_hz) < 0.1] += 10 ** (_MAINS_DB / 10)
    return basis, hz[is_low], responses[:, is_low], _covariance(responses, power)


def _covariance(responses: Spectrum, power: Floats) -> Floats:
    parts = np.hstack((responses.real, responses.imag)) * np.sqrt(np.tile(power, 2))
    covariance: Floats = 2 * parts @ parts.T
    return covariance


def forecast_weights(rate_hz: float, horizon_s: float, levels_db: Floats) -> Spectrum:
    """Weights on the last samples, oldest first, that predict the band's analytic signal
    `horizon_s` ahead.
    """
    basis, hz, responses, fixed = _problem(rate_hz)
    power = 10 ** (np.interp(hz, N3_HZ, levels_db - levels_db.max()) / 10)
    wanted = power * 2 * slow_wave_gain(hz) * np.exp(2j * np.pi * hz * horizon_s)
    knots = np.linalg.solve(fixed + _covariance(responses, power), responses.conj() @ wanted)
    weights: Spectrum = (knots.real @ basis + 1j * (knots.imag @ basis))[::-1]
    weights -= weights.mean()
    return weights


class Wave(NamedTuple):
    """A slow wave that is about to reach the wanted phase."""

    seen_s: float  # the time of the last sample that the forecast used
    size: float


@dataclass
class ForecastState:
    levels_db: Floats = field(default_factory=lambda: np.array(N3_DB, float))  # at N3_HZ
    n_epochs: int = _PRIOR_EPOCHS
    recent: Recent = field(default_factory=Recent)


class PhaseForecast:
    """Finds the moments, some 32 a second, from which the wave will reach a phase in `lead_s`."""

    def __init__(
        self, rate_hz: float, phase_deg: float, lead_s: float, state: ForecastState
    ) -> None:
        check_shape(state.levels_db, len(N3_HZ))
        self.rate_hz = rate_hz
        self._state = state
        self._stride = max(1, round(rate_hz / _KNOTS_HZ))
        # A crossing is seen half a stride late on average, so look that much further ahead.
        self._horizon_s = lead_s + self._stride / rate_hz / 2
        self._turn = np.exp(-1j * np.radians(phase_deg))  # which puts the wanted phase at zero
        self._length = round(WINDOW_S * rate_hz)
        self._weights: Floats | None = None  # fitted when they are needed
        state.recent.keep(self._length + self._stride)

    def learn(self, epoch: Floats) -> None:
        """Update the spectrum from an epoch of the stage that is being cued."""
        if not (np.abs(epoch) < LARGEST_VALUE).all():
            return
        power = np.abs(np.fft.rfft(tapered(epoch) * np.hanning(len(epoch)))) ** 2
        reaches_hz = np.maximum(0.13, np.multiply(N3_HZ, 0.12))
        edges_hz = np.stack((N3_HZ - reaches_hz, N3_HZ + reaches_hz), axis=1)
        edges = np.rint(edges_hz * EPOCH_S).astype(int).clip(1, len(power) - 1)
        means = [power[low : high + 1].sum() / (high + 1 - low) for low, high in edges.tolist()]
        levels_db = 10 * np.log10(np.array(means) + 1e-300)

        # A running mean, which becomes an exponential one after _MEMORY_EPOCHS.
        state = self._state
        state.n_epochs = min(state.n_epochs + 1, _MEMORY_EPOCHS)
        change_db = (levels_db - levels_db.max()).clip(-60) - state.levels_db
        state.levels_db = state.levels_db + change_db / state.n_epochs
        self._weights = None

    def add(self, samples: Floats, times_s: Floats, *, wanted: bool) -> list[Wave]:
        """Empty unless the waves are `wanted` now."""
        recent = self._state.recent
        first = recent.n_kept + (-recent.count - 1) % self._stride
        recent.add(samples, times_s)
        if not wanted or first >= len(recent.samples):
            return []
        if self._weights is None:
            weights = (
                forecast_weights(self.rate_hz, self._horizon_s, self._state.levels_db) * self._turn
            )
            self._weights = np.stack((weights.real, weights.imag), axis=1)

        lasts = np.arange(first - self._stride, len(recent.samples), self._stride)
        windows = recent.windows(lasts, self._length)
        with np.errstate(invalid="ignore", over="ignore"):
            real, imag = ((windows - windows[:, -1:]) @ self._weights).T
            spans_s = recent.times_s[lasts] - recent.times_s[lasts + 1 - self._length]
        is_whole = np.abs(spans_s - WINDOW_S) < _LONGEST_HOLE_S
        # The phase passes zero where the imaginary part turns positive on the positive real side.
        crossings = ((imag[:-1] < 0) & (imag[1:] >= 0) & (real[1:] > 0) & is_whole[1:]).nonzero()[
            0
        ] + 1
        return list(map(Wave, recent.times_s[lasts[crossings]].tolist(), real[crossings].tolist()))
