"""Features that tell EEG from noise, drift, test signals, ECG and breathing, which can all resemble
a stage.

Each feature is a ratio, averaged over a lead's last few epochs. The rules on them are in
`sleep.quality_rules`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sleeprt.base.arrays import Floats, Spectrum
from sleeprt.sleep.stages import EPOCH_S

EPOCHS_JUDGED = 4
N_BINS = 721  # up to 24 Hz
_HZ = np.arange(N_BINS) / EPOCH_S
_EDGES = np.rint(np.geomspace(1, 22, 11) * EPOCH_S).astype(int)
_WIDTHS = np.diff(_EDGES)
_RANGES_HZ = ((0.1, 0.5), (0.5, 4), (12, 22), (1, 22), (4, 12), (15, 18), (19.5, 23))
_RANGES = [np.searchsorted(_HZ, range_hz) for range_hz in _RANGES_HZ]
BOUNDS = np.array(
    [*zip(_EDGES, _EDGES[1:], strict=False), *_RANGES]
).ravel()  # each band's first bin, and its end
PER_BIN = np.concatenate((1 / _WIDTHS, np.ones(4), 1 / np.diff(_RANGES[4:])[:, 0]))
TOP_BINS = slice(24 * 30, 28 * 30)
_FAST = _HZ * np.clip((_HZ - 3) / 2, 0, 1)  # roughly whitens EEG above 3 Hz
_RHYTHMS = np.clip((_HZ - 3) / 2, 0, 1) * np.clip((16 - _HZ) / 4, 0, 1)
_BEATING = _HZ**0.5 * np.clip((_HZ - 0.3) / 0.3, 0, 1)
_COLOUR_BINS = slice(2 * 30, 22 * 30)  # five bands of 4 Hz
_SUM_OF_SECOND = np.ones(2 * (N_BINS - 1) // 30)
_LOUD_LESS_QUIET = np.repeat([-1, 1], 15) / 30
LAGS = slice(24, 480)  # half a second to ten
_LOG_HZ = np.log(_EDGES[1:] * _EDGES[:-1]) / 2
BURST_POWER = 12.0  # times that of the epoch's median second
MAYBE_AWAKE = 0.25  # the probability of wake above which a burst is reported
SPIKY_KURTOSIS = 4.5


class BrainFeatures(NamedTuple):
    """Ratios of power are natural logarithms."""

    level_variation: float  # of the fast activity, from second to second
    kurtosis: float  # of the fast activity in a usual second
    repetition: float  # the best autocorrelation, at half a second to ten
    beta_delta_ratio: float
    drift_ratio: float  # power under 0.5 Hz over that above 1 Hz
    mean_to_median_energy: float  # high where little goes on between spikes
    colour_variation: float  # of the bands against each other, from one 2 s to the next
    beta_slope: float  # of the spectrum from 16 Hz upwards, on logarithmic axes
    beta_theta_ratio: float
    spectral_misfit: float  # distance from a power law, in units of chance
    spectral_bump: float  # the same without the curvature that a white noise floor adds
    n_epochs: float
    featureless_epochs: float  # consecutive featureless epochs before this one


N_EVIDENCE = len(_WIDTHS) + BrainFeatures._fields.index("spectral_misfit")


def _misfit(n_epochs: int) -> Floats:
    """The matrix from ten bands' log powers to their residuals from a power law, and to those
    residuals' curvature.
    """
    weights = (1 / (n_epochs * _WIDTHS) + 0.04**2) ** -0.5
    line = np.stack((weights, weights * _LOG_HZ), axis=1)
    misfit = (np.eye(len(weights)) - line @ np.linalg.pinv(line)) * weights / 8**0.5
    curvature = misfit @ (_LOG_HZ - _LOG_HZ.mean()) ** 2
    return np.vstack((misfit, curvature @ misfit / np.linalg.norm(curvature)))


MISFITS = [_misfit(n_epochs) for n_epochs in range(1, EPOCHS_JUDGED + 1)]


def features_of(evidence: Sequence[Floats], featureless_epochs: int) -> BrainFeatures:
    mean = sum(evidence[1:], evidence[0]) / len(evidence)
    *distances, curvature = (MISFITS[len(evidence) - 1] @ mean[: len(_WIDTHS)]).tolist()
    misfit = math.hypot(*distances)
    bump = max(misfit**2 - max(curvature, 0) ** 2, 0) ** 0.5
    return BrainFeatures._make(
        (*mean[len(_WIDTHS) :].tolist(), misfit, bump, len(evidence), featureless_epochs)
    )


def evidence_of(spectrum: Spectrum, power: Floats) -> tuple[Floats, bool]:
    """What an epoch adds to its lead's history, and whether it holds a burst of noise."""
    levels = np.log(np.add.reduceat(power[:N_BINS], BOUNDS)[::2] * PER_BIN + 1e-30).tolist()
    *bands, slowest, slow, quick, whole, theta, low_beta, beta = levels
    beta_hz = 21.25
    if len(spectrum) > TOP_BINS.stop + 30:  # a higher band tells more, where the rate has one
        beta, beta_hz = math.log(power[TOP_BINS].sum() / 120 + 1e-30), 26.0
    spectrum, power = spectrum[:N_BINS], power[:N_BINS]
    fast, repeats = np.fft.irfft(
        (spectrum * _FAST, power * _BEATING)
    )  # one call for both is faster
    fast = (fast * fast).reshape(30, -1)
    seconds = fast @ _SUM_OF_SECOND + 1e-20
    kurtosis = (
        sorted(((fast * fast) @ _SUM_OF_SECOND / (seconds * seconds)).tolist())[15] * fast.shape[1]
    )
    seconds.sort()
    mean_to_median_energy = 0.0
    if (
        kurtosis > SPIKY_KURTOSIS
    ):  # EEG with ECG artefact, unlike pure ECG, has activity between the spikes
        energy = np.fft.irfft(spectrum * _RHYTHMS) ** 2
        mean_to_median_energy = math.log(0.455 * energy.mean() / (np.median(energy) + 1e-30) + 1e-9)
    evidence = (
        *bands,
        np.log(seconds) @ _LOUD_LESS_QUIET,
        math.log(kurtosis + 1e-9),
        repeats[LAGS].max() / (repeats.item(0) + 1e-30),
        max(quick - slow, -10.0),
        min(slowest - whole, 7.0),
        min(mean_to_median_energy, 4.0),
        _colour_variation(spectrum[_COLOUR_BINS] * _HZ[_COLOUR_BINS]),
        max((beta - low_beta) / math.log(beta_hz / 16.5), -12.0),
        max(beta - theta, -9.0),
    )
    return np.array(evidence), seconds.item(-1) > BURST_POWER * seconds.item(15)


def _colour_variation(bins: Spectrum) -> float:
    """Noise whose level wanders moves all its bands together.

    A brain's rhythms come and go by themselves.
    """
    envelopes = np.fft.ifft(bins.reshape(5, -1)).view(float).reshape(5, 15, -1)
    levels = np.log(np.einsum("btn,btn->bt", envelopes, envelopes) + 1e-30)
    levels -= levels.sum(axis=0) / 5
    levels -= levels.sum(axis=1, keepdims=True) / 15
    return math.sqrt(np.vdot(levels, levels) / levels.size)
