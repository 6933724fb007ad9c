"""The slow wave's phase at each cue, measured offline with a zero-phase filter."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.channels.leads import Lead
from sleeprt.conditioning.filters import interpolate_gaps, zero_phase_filter
from sleeprt.conditioning.quality import LARGEST_VALUE
from sleeprt.conditioning.raw_epochs import raw_epochs
from sleeprt.conditioning.slow_waves import slow_wave_gain
from sleeprt.nights.leads_again import lead_again
from sleeprt.nights.night import Night
from sleeprt.sleep.card import Band
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.source import Source

RATE_HZ = 64
NEAR_DEG = 45.0
AROUND_S = np.arange(-2 * RATE_HZ, 2 * RATE_HZ + 1) / RATE_HZ
_EPOCH_SAMPLES = round(EPOCH_S * RATE_HZ)
_SHOWN_BAND = Band("eeg", 0.3, 20)
_PIECE_EPOCHS = 30
_MARGIN_EPOCHS = 2


@dataclass(frozen=True)
class Landings:
    phases_deg: Floats  # of each cue, from -180 to 180; 0 is the positive peak
    # Over the cues, at each of AROUND_S. The EEG is in microvolts where the recording has a unit.
    eeg_sum: Floats
    eeg_squares: Floats

    @property
    def mean_eeg(self) -> Floats:
        return self.eeg_sum / len(self.phases_deg)

    @property
    def standard_error(self) -> Floats:
        count = len(self.phases_deg)
        error: Floats = np.sqrt(
            (self.eeg_squares / count - self.mean_eeg**2).clip(0) / max(count - 1, 1)
        )
        return error

    @staticmethod
    def pooled(nights: Sequence["Landings"]) -> "Landings":
        return Landings(
            np.concatenate([each.phases_deg for each in nights]),
            np.sum([each.eeg_sum for each in nights], axis=0),
            np.sum([each.eeg_squares for each in nights], axis=0),
        )

    def described(self, target_deg: float) -> dict[str, Any]:
        turns = np.exp(1j * np.radians(self.phases_deg))
        mean = complex(turns.mean()) if len(turns) else complex(math.nan)
        is_near = (
            np.abs(np.angle(turns * np.exp(-1j * math.radians(target_deg)), deg=True)) <= NEAR_DEG
        )
        return {
            "target_deg": target_deg,
            "mean_deg": float(np.angle(mean, deg=True)),
            "resultant_length": abs(mean),
            "within_45_deg": float(is_near.mean()) if len(turns) else math.nan,
            "counts_by_30_deg": np.histogram(self.phases_deg, 12, (-180, 180))[0].tolist(),
            "around_s": AROUND_S.tolist(),
            "mean_eeg": self.mean_eeg.tolist() if len(turns) else [],
            "standard_error": self.standard_error.tolist() if len(turns) else [],
        }


def landings_in(source: Source, night: Night, rule: str) -> Landings:
    """Each cue is judged on the lead that timed it: the one in use in the epoch before."""
    role, first_label = next(iter(night.leads.items()))
    times_s: dict[str, list[float]] = {first_label: []}
    for outcome in night.given(rule):
        verdicts = night.verdicts.get(int(outcome.cue.at_s // EPOCH_S) - 1, ())
        label = next((lead.label for lead in verdicts if lead.role == role), first_label)
        times_s.setdefault(label, []).append(outcome.cue.at_s)
    pieces = [landings_on(np.zeros(0), [])]
    for label, own_s in times_s.items():
        pieces += _in_pieces(
            source, lead_again(source.channels, night.electrodes[label]), np.array(own_s)
        )
    return Landings.pooled(pieces)


def _in_pieces(source: Source, lead: Lead, times_s: Floats) -> Iterator[Landings]:
    """A few minutes at a time, so that memory does not grow with the night.

    Cues outside it are left out.
    """
    epochs = (_finite(raw.trace(lead)[0]) for raw in raw_epochs(source, [lead]))
    held: list[Floats] = []
    first = 0  # the index of the first that is held
    done_s = 0.0
    while True:
        fresh = list(islice(epochs, _PIECE_EPOCHS))
        held += fresh
        # The filters need an epoch on each side, and one more to settle.
        until_s = (first + len(held) - _MARGIN_EPOCHS) * EPOCH_S if fresh else math.inf
        own_s = times_s[(times_s >= done_s) & (times_s < until_s)]
        if len(own_s) and held:
            around = zip([held[0], *held], held, [*held[1:], held[-1]], strict=False)
            filtered = [
                zero_phase_filter(*_at_equal_length(three), _SHOWN_BAND, _EPOCH_SAMPLES)
                for three in around
            ]
            yield landings_on(np.concatenate(filtered), (own_s - first * EPOCH_S).tolist())
        if not fresh:
            return
        done_s = until_s
        n_dropped = max(0, len(held) - 2 * _MARGIN_EPOCHS)
        first += n_dropped
        held = held[n_dropped:]


def landings_on(eeg: Floats, times_s: Sequence[float]) -> Landings:
    """`eeg` is at `RATE_HZ`, from time zero."""
    places = np.array([at_s * RATE_HZ for at_s in times_s if 0 <= at_s * RATE_HZ < len(eeg) - 1])
    if not len(places):
        return Landings(np.zeros(0), np.zeros(len(AROUND_S)), np.zeros(len(AROUND_S)))
    n_padded = 1 << len(eeg).bit_length()
    gain = 2 * slow_wave_gain(np.fft.rfftfreq(n_padded, 1 / RATE_HZ))
    analytic, rows = (
        np.fft.ifft(np.fft.rfft(eeg, n_padded) * gain, n_padded)[: len(eeg)],
        np.arange(len(eeg)),
    )
    phases_deg = np.angle(np.interp(places, rows, analytic), deg=True)
    around = np.interp(places[:, None] + AROUND_S * RATE_HZ, rows, eeg)
    return Landings(phases_deg, around.sum(axis=0), (around**2).sum(axis=0))


def _finite(samples: Floats) -> Floats:
    known = np.abs(samples) < LARGEST_VALUE
    return interpolate_gaps(samples, known) if known.any() else np.zeros(len(samples))


def _at_equal_length(epochs: Sequence[Floats]) -> tuple[Floats, Floats, Floats]:
    """Cut or pad both neighbours to the middle epoch's length, so that it stays centred."""
    before, own, after = epochs
    return np.resize(before[::-1], len(own))[::-1], own, np.resize(after, len(own))
