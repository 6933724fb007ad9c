"""A verdict on one channel's epoch.

Every test is a ratio, so units, gain and offset do not matter.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sleeprt.base.arrays import Floats, Ints, Mask, Spectrum
from sleeprt.conditioning.brain import evidence_of
from sleeprt.conditioning.filters import MAINS_HZ, interpolate_gaps, tapered
from sleeprt.conditioning.history import QualityHistory
from sleeprt.conditioning.pulse import pulse_evidence
from sleeprt.conditioning.repair import find_defects, runs_of
from sleeprt.conditioning.tones import MOST_TONES, find_tone, fit_tone, searched_hz
from sleeprt.sleep.kinds import SignalKind
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sleep.verdicts import GAP, OK, Fault, Verdict

LONGEST_BRIDGE_S = 1.0
DEGRADED_SHARE = 0.05
UNUSABLE_SHARE = 0.3
MAINS_DEGRADED = 10.0  # power at the mains frequency over power from 0.5 to 24 Hz
LARGEST_VALUE = 1e30
_EDGES = [round(hz * EPOCH_S) for hz in (0.5, 4, 8, 12, 18, 24)]
_WIDTHS = np.diff(_EDGES).tolist()


class Finding(NamedTuple):
    verdict: Verdict
    samples: Floats  # repaired


def examine(
    samples: Floats,
    lost: Mask | None,
    kind: SignalKind,
    history: QualityHistory,
    *,
    top_hz: float = 32.0,
    single_epoch: bool = False,
) -> Finding:
    """Judge and repair an epoch, and add it to its lead's `history`.

    `lost` marks the samples that never arrived. Tones are removed up to `top_hz`, the highest that
    the model sees.
    """
    verdict, samples, span = _check_samples(samples, lost, kind)
    if not verdict.usable:
        return Finding(verdict, samples)
    if history.is_stuck(samples):
        return Finding(Verdict("unusable", Fault.STUCK), samples)
    if kind.check == "none":
        return Finding(verdict, samples)

    if kind.check == "pulse":
        found = _of_pulse(samples * (1 / span))
    else:
        found, samples = _of_spectrum(samples, span, kind, history, top_hz, single_epoch)
    if found == OK and verdict != OK:
        return Finding(verdict, samples)
    return Finding(found, samples)


def _check_samples(
    samples: Floats, lost: Mask | None, kind: SignalKind
) -> tuple[Verdict, Floats, float]:
    """The verdict so far, the repaired samples, and the span of their values."""
    n_samples, lost_share = len(samples), 0.0 if lost is None else float(lost.mean())
    n_bridged = LONGEST_BRIDGE_S * n_samples / EPOCH_S
    if lost is not None and (lost_share > 0.5 or _longest_run(lost) >= n_bridged):
        return GAP, samples, 0.0
    if n_samples < 2 * EPOCH_S:
        return Verdict("unusable", Fault.TOO_FEW_SAMPLES), samples, 0.0
    shares, repaired = {}, None
    top, bottom = _extremes(samples)
    if not -LARGEST_VALUE < bottom <= top < LARGEST_VALUE:
        known = np.abs(samples) < LARGEST_VALUE
        shares[Fault.NOT_FINITE] = 1 - float(known.mean()) - lost_share
        if shares[Fault.NOT_FINITE] > UNUSABLE_SHARE or _longest_run(~known) >= n_bridged:
            return Verdict("unusable", Fault.NOT_FINITE), samples, 0.0
        repaired = Fault.DROPOUTS if shares[Fault.NOT_FINITE] > 0.5 / n_samples else None
        samples = interpolate_gaps(samples, known)
        top, bottom = _extremes(samples)

    defects = find_defects(samples, top, bottom, kind)
    if top == bottom or defects.longest_held_s >= kind.longest_held_s:
        return Verdict("unusable", Fault.FLAT), samples, 0.0
    for fault, mask in ((Fault.GLITCHES, defects.glitches), (Fault.DROPOUTS, defects.dropouts)):
        if mask is not None and mask.mean() <= UNUSABLE_SHARE:
            repaired, samples = fault, interpolate_gaps(samples, ~mask)
            top, bottom = _extremes(samples)

    seconds = samples[: n_samples // 30 * 30].reshape(30, -1)
    level = 1e-7 * (top - bottom)
    # A second whose two ends differ is not flat, which settles nearly all of them at once.
    in_doubt = np.count_nonzero(abs(seconds[:, 0] - seconds[:, -1]) <= level) > 30 * DEGRADED_SHARE
    shares[Fault.FLAT] = (
        np.count_nonzero(np.ptp(seconds, axis=1) <= level) / 30 if in_doubt else 0.0
    )
    if shares[Fault.FLAT] <= UNUSABLE_SHARE:
        shares[Fault.CLIPPED] = (
            np.count_nonzero(samples == top) + np.count_nonzero(samples == bottom)
        ) / n_samples
    worst = max(shares, key=shares.__getitem__)
    if shares[worst] > (kind.unusable_clipped_share if worst is Fault.CLIPPED else UNUSABLE_SHARE):
        return Verdict("unusable", worst), samples, 0.0
    if shares[worst] > DEGRADED_SHARE:
        repaired = worst
    elif lost_share > 2 * DEGRADED_SHARE:
        repaired = Fault.LOST_SAMPLES
    return Verdict("degraded", repaired) if repaired else OK, samples, top - bottom


def _extremes(samples: Floats) -> tuple[float, float]:
    return samples.item(samples.argmax()), samples.item(
        samples.argmin()
    )  # in half the time of max and min


def _longest_run(mask: Mask) -> int:
    return int(np.diff(runs_of(mask)).max(initial=0))


def spectrum_of(samples: Floats) -> tuple[Spectrum, Floats]:
    """The spectrum and its power.

    The power is zero-padded for a mains band that reaches past Nyquist.
    """
    spectrum = np.fft.rfft(tapered(samples))
    power = np.zeros(len(spectrum) + 31)
    np.add(spectrum.real**2, spectrum.imag**2, out=power[: len(spectrum)])
    return spectrum, power


def _of_spectrum(
    samples: Floats,
    span: float,
    kind: SignalKind,
    history: QualityHistory,
    top_hz: float,
    single_epoch: bool,
) -> Finding:
    spectrum, power = spectrum_of(samples * (1 / span))
    if len(spectrum) <= _EDGES[-1]:
        return Finding(Verdict("unusable", Fault.TOO_FEW_SAMPLES), samples)
    edges = _band_edges(len(spectrum))
    raw_sums = sums = np.add.reduceat(power, edges).tolist()

    # Tones go first, so that what is judged is what the model gets. A loud one can hide the next.
    bands_hz = searched_hz(len(samples), top_hz)
    for _ in range(MOST_TONES):
        tone_bin = find_tone(power, bands_hz)
        if tone_bin is None:
            break
        samples = samples - fit_tone(samples, tone_bin)
        spectrum, power = spectrum_of(samples * (1 / span))
        sums = np.add.reduceat(power, edges).tolist()

    verdict = _of_bands(raw_sums, sums, kind)
    if kind.check != "brain" or not verdict.usable:
        return Finding(verdict, samples)
    evidence, has_burst = evidence_of(spectrum, power)
    if has_burst and verdict is OK:
        verdict = Verdict("ok", burst=True)
    objection = history.judge(evidence, kind, single_epoch=single_epoch)
    return Finding(objection or verdict, samples)


def _of_pulse(samples: Floats) -> Verdict:
    evidence = pulse_evidence(samples)
    if not evidence.has_pulse:
        return Verdict("unusable", Fault.NO_PULSE)
    if evidence.is_too_regular:
        return Verdict("unusable", Fault.TOO_REGULAR)
    return Verdict("degraded", Fault.MOVEMENT) if evidence.has_movement else OK


def mains_ratio(samples: Floats) -> float:
    """NaN where the rate is too low to tell."""
    spectrum, power = spectrum_of(samples)
    edges = _band_edges(len(spectrum))
    if len(edges) == len(_EDGES):
        return np.nan
    sums: list[float] = np.add.reduceat(power, edges).tolist()
    return _mains_power(sums) / (sum(sums[: len(_WIDTHS)]) + 1e-30)


def _mains_power(sums: Sequence[float]) -> float:
    return max(sums[len(_EDGES) :: 2], default=0)


def _of_bands(raw_sums: Sequence[float], sums: Sequence[float], kind: SignalKind) -> Verdict:
    """Each has the power in the bands between `_band_edges`: before and after the tones were
    removed.
    """
    bands = sums[: len(_WIDTHS)]
    signal_power = sum(bands) + 1e-30
    mains = _mains_power(raw_sums) / signal_power
    tones = sum(raw_sums[: len(_WIDTHS)]) / signal_power - 1
    if mains > kind.unusable_mains:
        return Verdict("unusable", Fault.MAINS)
    if tones > kind.unusable_mains:
        return Verdict("unusable", Fault.PERIODIC)
    if kind.check == "muscle":
        return OK
    density = [band / width for band, width in zip(bands, _WIDTHS, strict=True)]
    if max(density) < 1.7 * min(density):
        return Verdict("unusable", Fault.NOISE)
    if mains > MAINS_DEGRADED:
        return Verdict("degraded", Fault.MAINS)
    if tones > MAINS_DEGRADED:
        return Verdict("degraded", Fault.TONE)
    return Verdict("degraded", Fault.NOISE) if density[0] < density[-1] else OK


@lru_cache(maxsize=16)
def _band_edges(n_bins: int) -> Ints:
    """`_EDGES`, then those of a band around each mains frequency, or around where it aliases to."""
    nyquist = n_bins - 1
    centres = [abs((round(hz * EPOCH_S) + nyquist) % (2 * nyquist) - nyquist) for hz in MAINS_HZ]
    return np.array(
        [*_EDGES, *(edge for at in centres if at > _EDGES[-1] for edge in (at - 30, at + 31))]
    )
