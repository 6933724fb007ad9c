"""A verdict on one channel's epoch. Every test is a ratio, so units, gain and offset do not matter."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.base.stages import EPOCH_S
from sleeprt.conditioning.brain import N_BINS, LeadRecord, evidence_of
from sleeprt.conditioning.filters import MAINS_HZ, bridge, levelled
from sleeprt.conditioning.pulse import pulse_evidence

LONGEST_BRIDGE_S = 1.0
DEGRADED_SHARE = 0.05
UNUSABLE_SHARE = 0.3
MAINS_DEGRADED = 10.0  # power at the mains frequency over power from 0.5 to 24 Hz
MAINS_UNUSABLE = 300.0
LARGEST_VALUE = 1e30
_EDGES = [round(hz * EPOCH_S) for hz in (0.5, 4, 8, 12, 18, 24)]
_WIDTHS = np.diff(_EDGES).tolist()


@dataclass(frozen=True)
class Verdict:
    quality: str
    reason: str = ""
    burst: bool = field(default=False, compare=False)  # of noise, for a few seconds
    in_doubt: bool = field(default=False, compare=False)  # it may be no brain at all

    @property
    def usable(self) -> bool:
        return self.quality in ("ok", "degraded")


OK = Verdict("ok")
_BURST = Verdict("ok", burst=True)
GAP = Verdict("gap", "no samples")


def judge(
    samples: Floats, lost: Mask | None, kind: str, record: LeadRecord | None = None, *, wary: bool = False
) -> tuple[Verdict, Floats]:
    """The verdict, and the samples with short holes bridged. `lost` marks samples that never arrived.

    An EEG or EOG is also judged with the epochs in its `record`, to which this one is added.
    """
    n_samples = len(samples)
    lost_share = 0.0
    if lost is not None:
        lost_share = float(lost.mean())
        if lost_share > 0.5 or longest_run(lost) >= LONGEST_BRIDGE_S * n_samples / EPOCH_S:
            return GAP, samples
    shares = {}
    top, bottom = _extremes(samples)
    if not -LARGEST_VALUE < bottom <= top < LARGEST_VALUE:
        known = np.abs(samples) < LARGEST_VALUE
        shares["not finite"] = 1 - float(known.mean()) - lost_share
        if shares["not finite"] > UNUSABLE_SHARE:
            return Verdict("unusable", "not finite"), samples
        samples = bridge(samples, known)
        top, bottom = _extremes(samples)

    seconds = samples[: n_samples // 30 * 30].reshape(30, -1)
    level = 1e-7 * (top - bottom)
    # A second whose two ends differ is not flat, which settles nearly all of them at once.
    in_doubt = np.count_nonzero(np.abs(seconds[:, 0] - seconds[:, -1]) <= level) > 30 * DEGRADED_SHARE
    shares["flat"] = np.count_nonzero(np.ptp(seconds, axis=1) <= level) / 30 if in_doubt else 0.0
    if shares["flat"] <= UNUSABLE_SHARE:
        shares["clipped"] = (np.count_nonzero(samples == top) + np.count_nonzero(samples == bottom)) / n_samples
    reason = max(shares, key=shares.__getitem__)
    if shares[reason] > unusable_share(kind, reason):
        return Verdict("unusable", reason), samples

    verdict = _judge_spectrum(samples, top - bottom, kind, record, wary)
    if shares[reason] > DEGRADED_SHARE and verdict == OK:
        verdict = Verdict("degraded", reason)
    if lost_share > 2 * DEGRADED_SHARE and verdict == OK:
        verdict = Verdict("degraded", "lost samples")
    return verdict, samples


def _extremes(samples: Floats) -> tuple[float, float]:
    return samples.item(samples.argmax()), samples.item(samples.argmin())  # in half the time of max and min


def unusable_share(kind: str, reason: str) -> float:
    """A pulse wave whose troughs touch the rail still shows every beat."""
    return 0.6 if (kind, reason) == ("ppg", "clipped") else UNUSABLE_SHARE


def longest_run(mask: Mask) -> int:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))


def _judge_spectrum(samples: Floats, span: float, kind: str, record: LeadRecord | None, wary: bool) -> Verdict:
    if kind == "ecg":
        return OK
    if kind == "ppg":
        evidence = pulse_evidence(samples * (1 / span))
        if not evidence.has_pulse:
            return Verdict("unusable", "no pulse")
        return Verdict("degraded", "movement") if evidence.has_movement else OK

    spectrum = np.fft.rfft(levelled(samples))
    if (n_bins := len(spectrum)) <= _EDGES[-1]:
        return Verdict("unusable", "too few samples")
    spectrum *= 1 / span
    power = np.zeros(n_bins + 31)  # a band may reach past the end
    np.add(spectrum.real**2, spectrum.imag**2, out=power[:n_bins])
    sums = np.add.reduceat(power, _band_edges(n_bins)).tolist()
    bands = sums[: len(_WIDTHS)]
    mains = max(sums[len(_EDGES) :: 2], default=0) / (sum(bands) + 1e-30)
    if kind == "emg":  # muscle is broad-band noise itself, and small beside the mains that the notch takes
        return Verdict("unusable", "mains") if mains > 100 * MAINS_UNUSABLE else OK
    if mains > MAINS_UNUSABLE:
        return Verdict("unusable", "mains")
    density = [band / width for band, width in zip(bands, _WIDTHS, strict=True)]
    if max(density) < 1.7 * min(density):
        return Verdict("unusable", "noise")
    burst = False
    if record is not None:
        row, burst = evidence_of(spectrum[:N_BINS], power[:N_BINS])
        if objection := record.judge(row, wary=wary):
            return Verdict(*objection, in_doubt=True)
    if mains > MAINS_DEGRADED:
        return Verdict("degraded", "mains")
    return Verdict("degraded", "noise") if density[0] < density[-1] else _BURST if burst else OK


@lru_cache(maxsize=16)
def _band_edges(n_bins: int) -> Ints:
    """`_EDGES`, then those of a band around each mains frequency, or around where it aliases to."""
    nyquist = n_bins - 1
    centres = [abs((round(hz * EPOCH_S) + nyquist) % (2 * nyquist) - nyquist) for hz in MAINS_HZ]
    return np.array([*_EDGES, *(edge for at in centres if at > _EDGES[-1] for edge in (at - 30, at + 31))])
