"""Is it a brain? Noise, drift, a test signal, a heart or a breath can all look like a stage for one epoch.

Each test is a ratio, averaged over the last few epochs. The limits lie between what the training recordings give
and what real ECG and pulses, and made-up noise and test signals, give.
"""

import math
from collections import deque
from collections.abc import Iterable, Mapping

import numpy as np

from sleeprt.base.arrays import Floats, Spectrum
from sleeprt.base.stages import EPOCH_S
from sleeprt.base.verdicts import Fault, Verdict

EPOCHS_JUDGED = 4
_PATIENCE_EPOCHS = 10  # a real EEG can be nearly featureless for minutes
N_BINS = 721  # up to 24 Hz
_HZ = np.arange(N_BINS) / EPOCH_S
_EDGES = np.rint(np.geomspace(1, 22, 11) * EPOCH_S).astype(int)
_WIDTHS = np.diff(_EDGES)
_RANGES_HZ = ((0.1, 0.5), (0.5, 4), (12, 22), (1, 22))
_RANGES = [np.searchsorted(_HZ, range_hz) for range_hz in _RANGES_HZ]
_BOUNDS = np.array([*zip(_EDGES, _EDGES[1:], strict=False), *_RANGES]).ravel()  # each band's first bin, and its end
_PER_BIN = np.concatenate((1 / _WIDTHS, np.ones(len(_RANGES))))
_FAST = _HZ * np.clip((_HZ - 3) / 2, 0, 1)  # about white, where an EEG has its rhythms
_RHYTHMS = np.clip((_HZ - 3) / 2, 0, 1) * np.clip((16 - _HZ) / 4, 0, 1)
_BEATING = _HZ**0.5 * np.clip((_HZ - 0.3) / 0.3, 0, 1)
_SUM_OF_SECOND = np.ones(2 * (N_BINS - 1) // 30)
_LOUD_LESS_QUIET = np.repeat([-1, 1], 15) / 30
_LAGS = slice(24, 480)  # half a second to ten
_LOG_HZ = np.log(_EDGES[1:] * _EDGES[:-1]) / 2
_BURST_POWER = 12.0  # times that of the epoch's median second


def _summary(n_epochs: int) -> Floats:
    """Takes so many epochs' evidence, end to end, to the ten bands' distances from a straight line in units of
    chance, the means of the other six figures, and how much of the distances is a sag."""
    weights = (1 / (n_epochs * _WIDTHS) + 0.04**2) ** -0.5
    line = np.stack((weights, weights * _LOG_HZ), axis=1)
    misfit = (np.eye(len(weights)) - line @ np.linalg.pinv(line)) * weights / 8**0.5
    sag = misfit @ (_LOG_HZ - _LOG_HZ.mean()) ** 2
    of_mean = np.eye(17, 16)
    of_mean[:10, :10], of_mean[16, :10] = misfit, sag @ misfit / np.linalg.norm(sag)
    return np.tile(of_mean, n_epochs) / n_epochs


_SUMMARIES = [_summary(n_epochs) for n_epochs in range(1, EPOCHS_JUDGED + 1)]


def evidence_of(spectrum: Spectrum, power: Floats) -> tuple[Floats, bool]:
    """What an epoch adds to its lead's history, and whether it holds a burst of noise."""
    *bands, slowest, slow, quick, whole = np.log(np.add.reduceat(power, _BOUNDS)[::2] * _PER_BIN + 1e-30).tolist()
    fast, repeats = np.fft.irfft((spectrum * _FAST, power * _BEATING))  # two take hardly longer than one
    fast = (fast * fast).reshape(30, -1)
    seconds = fast @ _SUM_OF_SECOND + 1e-20
    peakedness = sorted(((fast * fast) @ _SUM_OF_SECOND / (seconds * seconds)).tolist())[15] * fast.shape[1]
    seconds.sort()
    mean_to_median_energy = 0.0
    if peakedness > 4.5:  # an EEG may carry large heartbeats, but goes on between them
        energy = np.fft.irfft(spectrum * _RHYTHMS) ** 2
        mean_to_median_energy = math.log(0.455 * energy.mean() / (np.median(energy) + 1e-30) + 1e-9)
    evidence = (
        *bands,
        np.log(seconds) @ _LOUD_LESS_QUIET,
        math.log(peakedness + 1e-9),
        repeats[_LAGS].max() / (repeats.item(0) + 1e-30),
        max(quick - slow, -10.0),
        min(slowest - whole, 7.0),
        min(mean_to_median_energy, 4.0),
    )
    return np.array(evidence), seconds.item(-1) > _BURST_POWER * seconds.item(15)


class QualityHistory:
    """The evidence of a lead's last epochs."""

    def __init__(self, rows: Iterable[Floats] = (), n_featureless: int = _PATIENCE_EPOCHS) -> None:
        self.rows: deque[Floats] = deque(rows, maxlen=EPOCHS_JUDGED)
        self.n_featureless = n_featureless  # epochs running; a new channel gets no grace period

    def copy(self) -> "QualityHistory":
        return QualityHistory(self.rows, self.n_featureless)

    def snapshot(self) -> dict[str, Floats]:
        return {"record": np.array(self.rows), "featureless": np.array(self.n_featureless, float)}

    def restore(self, parts: Mapping[str, Floats | None]) -> None:
        if (rows := parts["record"]) is not None and (n_featureless := parts["featureless"]) is not None:
            self.rows.extend(rows)
            self.n_featureless = int(n_featureless)

    def judge(self, evidence: Floats, *, single_epoch: bool = False) -> Verdict | None:
        """Add an epoch, and give any objection. One epoch alone gets none, unless that is asked for."""
        self.rows.append(evidence)
        n_epochs = len(self.rows)
        if n_epochs < 2 and not single_epoch:
            return None
        summary = (_SUMMARIES[n_epochs - 1] @ np.concatenate(self.rows)).tolist()
        *misfit, unsteadiness, peakedness, repetition, beta_delta_ratio, slowness, mean_to_median_energy, sag = summary
        shape = math.hypot(*misfit)
        # Hiss under any other noise makes its spectrum sag. A brain's has a bump.
        bump = max(shape**2 - max(sag, 0) ** 2, 0) ** 0.5
        if slowness > 4.5:
            return Verdict("unusable", Fault.DRIFT, in_doubt=True)
        if mean_to_median_energy > 1.6 and unsteadiness < 0.6 and repetition < 0.99:
            return Verdict("unusable", Fault.HEARTBEAT, in_doubt=True)
        if beta_delta_ratio < -7.2 or (repetition > 0.4 and shape > 7 and beta_delta_ratio < -4.5):
            return Verdict("unusable", Fault.SLOW_WAVE, in_doubt=True)
        if repetition > 0.7:
            return Verdict("unusable", Fault.PERIODIC, in_doubt=True)
        if n_epochs > 2 or single_epoch:
            featureless = unsteadiness < 0.26 and peakedness < 1.12 and bump < (2.0 if self.n_featureless else 1.65)
            self.n_featureless = self.n_featureless + 1 if featureless else 0
            if self.n_featureless > _PATIENCE_EPOCHS and unsteadiness < 0.235 and bump < 1.5:
                return Verdict("unusable", Fault.OPEN_INPUT, in_doubt=True)
            if featureless:
                return Verdict("degraded", Fault.FEATURELESS, in_doubt=True)
        beating = peakedness > 1.8 and shape > 4.5 and (repetition > 0.3 or beta_delta_ratio > -1.5)
        if unsteadiness < 0.6 and (beating or mean_to_median_energy > 1.0):
            return Verdict("degraded", Fault.ECG_ARTEFACT, in_doubt=True)
        return None
