"""Targets for the auxiliary loss: what the heartbeats, and the wearer, did in each epoch."""

import numpy as np

from sleeprt.base import Floats

N_SUMMARIES = 8
N_INTERVALS = 60
INTERVAL_GAIN = 5.0
TYPICAL_INTERVAL_S = 0.9


def beat_targets(beat_s: Floats, n_epochs: int) -> Floats:
    """For each epoch, eight summaries and then the log interval at 2 Hz, all of about unit size."""
    intervals_s = np.diff(beat_s)
    course = INTERVAL_GAIN * np.log(np.clip(intervals_s, 0.3, 2) / TYPICAL_INTERVAL_S)
    course[intervals_s > 3] = np.nan
    at_s = (np.arange(n_epochs * N_INTERVALS) + 0.5) * 30 / N_INTERVALS
    dense = np.interp(at_s, beat_s[:-1] + intervals_s / 2 + 0.3, course).reshape(
        n_epochs, N_INTERVALS
    )
    inner = dense[:, 2:-2]
    level = inner.mean(axis=1)
    around = inner - level[:, None]

    def size(values: Floats) -> Floats:
        sizes: Floats = np.log(values + 0.03) + 1.6
        return sizes

    changes = [size(np.abs(inner[:, lag:] - inner[:, :-lag]).mean(axis=1)) for lag in (2, 5, 12)]
    extremes = [size(around.max(axis=1)) - 0.6, size(-around.min(axis=1)) - 0.6]
    trend = np.tanh(2 * (around[:, 28:].mean(axis=1) - around[:, :28].mean(axis=1)))
    summaries = np.stack(
        [level, *changes, size(np.abs(around).mean(axis=1)), *extremes, trend], axis=1
    )
    return np.concatenate((summaries, dense), axis=1).astype(np.float32)


def movement_target(movement: Floats, n_epochs: int) -> Floats:
    """How much of each epoch `movement`, in units of the pulse's height, spoils.

    Of about unit size.
    """
    spoiled = np.minimum(movement.reshape(n_epochs, 30, -1).std(axis=2) / 0.25, 1)
    target: Floats = 3 * np.sqrt(spoiled.mean(axis=1))
    return target
