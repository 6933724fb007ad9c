"""The slow wave's phase at each cue, measured offline with a zero-phase filter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.card import Band
from sleeprt.base.stages import EPOCH_S
from sleeprt.channels.leads import Lead
from sleeprt.conditioning.filters import interpolate_gaps, zero_phase_filter
from sleeprt.conditioning.quality import LARGEST_VALUE
from sleeprt.conditioning.raw_epochs import raw_epochs
from sleeprt.conditioning.slow_waves import slow_wave_gain
from sleeprt.sources.source import Source

RATE_HZ = 64
NEAR_DEG = 45.0
AROUND_S = np.arange(-2 * RATE_HZ, 2 * RATE_HZ + 1) / RATE_HZ


@dataclass(frozen=True)
class Landings:
    phases_deg: Floats  # of each cue, from -180 to 180; 0 is the positive peak
    eeg: Floats  # (cues, AROUND_S), at 0.3 to 20 Hz, in microvolts where the recording has a unit

    @staticmethod
    def pooled(nights: Sequence["Landings"]) -> "Landings":
        return Landings(np.concatenate([each.phases_deg for each in nights]), np.vstack([each.eeg for each in nights]))

    def figures(self, target_deg: float) -> dict[str, Any]:
        turns = np.exp(1j * np.radians(self.phases_deg))
        mean = complex(turns.mean()) if len(turns) else complex(math.nan)
        is_near = np.abs(np.angle(turns * np.exp(-1j * math.radians(target_deg)), deg=True)) <= NEAR_DEG
        return {
            "target_deg": target_deg,
            "mean_deg": float(np.angle(mean, deg=True)),
            "resultant_length": abs(mean),
            "within_45_deg": float(is_near.mean()) if len(turns) else math.nan,
        }


def landings_in(source: Source, lead: Lead, times_s: Sequence[float]) -> Landings:
    """Cues that lie outside the recording are left out."""
    epochs = [_finite(raw.trace(lead)[0]) for raw in raw_epochs(source, [lead])]
    around = zip([*epochs[:1], *epochs], epochs, [*epochs[1:], *epochs[-1:]], strict=False)
    n_out = round(EPOCH_S * RATE_HZ)
    filtered = [zero_phase_filter(*_at_equal_length(three), Band("eeg", 0.3, 20), n_out) for three in around]
    return landings_on(np.concatenate([np.zeros(0), *filtered]), times_s)


def landings_on(eeg: Floats, times_s: Sequence[float]) -> Landings:
    """`eeg` is at `RATE_HZ`, from time zero."""
    places = np.array([at_s * RATE_HZ for at_s in times_s if 0 <= at_s * RATE_HZ < len(eeg) - 1])
    if not len(places):
        return Landings(np.zeros(0), np.zeros((0, len(AROUND_S))))
    n_padded = 1 << len(eeg).bit_length()
    gain = 2 * slow_wave_gain(np.fft.rfftfreq(n_padded, 1 / RATE_HZ))
    analytic, rows = np.fft.ifft(np.fft.rfft(eeg, n_padded) * gain, n_padded)[: len(eeg)], np.arange(len(eeg))
    phases_deg = np.angle(np.interp(places, rows, analytic), deg=True)
    return Landings(phases_deg, np.interp(places[:, None] + AROUND_S * RATE_HZ, rows, eeg))


def _finite(samples: Floats) -> Floats:
    known = np.abs(samples) < LARGEST_VALUE
    return interpolate_gaps(samples, known) if known.any() else np.zeros(len(samples))


def _at_equal_length(epochs: Sequence[Floats]) -> tuple[Floats, Floats, Floats]:
    """Cut or pad both neighbours to the middle epoch's length, so that it stays centred."""
    before, own, after = epochs
    return np.resize(before[::-1], len(own))[::-1], own, np.resize(after, len(own))
