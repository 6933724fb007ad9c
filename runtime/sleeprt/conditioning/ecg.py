"""Adaptive removal of the ECG artefact: find the beats, then subtract a beat-locked template."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sleeprt.base.arrays import Floats, Ints
from sleeprt.base.state import check_shape
from sleeprt.sleep.card import Band

ECG_BAND = Band("ecg", highpass_hz=8.0, lowpass_hz=30.0)
REFRACTORY_S = 0.27
TEMPLATE_HALF_S = 0.12
MEMORY_BEATS = 300


def find_beats(ecg: Floats, rate_hz: float) -> Ints:
    """Sample indices of the QRS complexes in some seconds of ECG, filtered to `ECG_BAND`."""
    n_stretches = max(1, int(len(ecg) / (2 * rate_hz)))
    stretches = ecg[: len(ecg) // n_stretches * n_stretches].reshape(n_stretches, -1)
    up, down = np.median(stretches.max(axis=1)), np.median(-stretches.min(axis=1))
    # The margin keeps a biphasic complex on one lobe from epoch to epoch.
    height, upright = (up, ecg) if up > 0.7 * down else (down, -ecg)
    reach = round(REFRACTORY_S * rate_hz)
    nearby = sliding_window_view(np.pad(upright, reach), 2 * reach + 1).max(axis=1)
    return np.flatnonzero((upright == nearby) & (upright > 0.45 * height))


@dataclass
class EcgState:
    moments: Floats | None = None  # of the signal around each beat: count, sum, sum of squares


class EcgCanceller:
    """Learns one channel's artefact as a template."""

    def __init__(self, rate_hz: float, state: EcgState) -> None:
        self._state = state
        half = round(TEMPLATE_HALF_S * rate_hz)
        self._offsets = np.arange(-half, half + 1)
        self._taper = np.minimum(1.0, 3 * (1 - np.abs(self._offsets) / (half + 1)))
        self._line = self._offsets / np.linalg.norm(self._offsets)
        if state.moments is not None:
            check_shape(state.moments, 3, len(self._offsets))

    def clean(self, samples: Floats, beats: Ints, *, learn: bool) -> Floats:
        at = beats[:, None] + self._offsets
        inside = (at >= 0) & (at < len(samples))
        whole = inside.all(axis=1)
        if learn and whole.any():
            self._learn(samples[at[whole]])
        cleaned = samples.copy()
        np.subtract.at(cleaned, at[inside], np.broadcast_to(self._template(), at.shape)[inside])
        return cleaned

    def _learn(self, segments: Floats) -> None:
        # Slow waves are not the artefact, and would drown it in the average.
        segments = segments - segments.mean(axis=1, keepdims=True)
        segments = segments - np.outer(segments @ self._line, self._line)
        spread = segments.std(axis=1)
        calm = segments[spread <= 2.5 * np.median(spread)]
        new_moments = np.stack(
            [np.ones_like(calm).sum(axis=0), calm.sum(axis=0), (calm**2).sum(axis=0)]
        )
        if self._state.moments is not None:
            new_moments += self._state.moments * (1 - min(1.0, len(calm) / MEMORY_BEATS))
        self._state.moments = new_moments

    def _template(self) -> Floats:
        moments = self._state.moments
        if moments is None or moments[0, 0] < 8:
            return np.zeros(len(self._offsets))
        count = moments[0, 0]
        mean = moments[1] / count
        chance = (moments[2] / count - mean**2).sum() / count
        # Shrink the template by its expected noise, so that clean EEG is left alone.
        template: Floats = mean * self._taper * max(0.0, 1 - 1.5 * chance / (mean @ mean + 1e-300))
        return template
