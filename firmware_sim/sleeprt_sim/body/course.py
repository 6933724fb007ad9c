"""A sleeper's state second by second.

Stages blend into each other, as they do under a scorer's labels.
"""

from dataclasses import dataclass

import numpy as np

from sleeprt.base import Floats, Ints
from sleeprt.sleep import N1, N2, N3, REM, W

N3_DEPTH = 0.52


@dataclass(frozen=True)
class Course:
    """Each array has one row for each second."""

    mix: Floats  # (seconds, 5): how much of each stage
    alert: Floats  # 0 to 1: awake with open eyes
    phasic: Floats  # 0 to 1: the bursts of REM sleep
    moving: Floats  # 0 to 1
    startled: Floats  # 0 to 1: the slow waves with which an arousal from sleep often begins


def smooth(values: Floats, width: int) -> Floats:
    kernel = np.hanning(2 * width + 1)
    return np.convolve(np.pad(values, width, mode="edge"), kernel / kernel.sum(), mode="valid")


def wander(rng: np.random.Generator, n_steps: int, period: float) -> Floats:
    """Slow noise of about unit variance: straight lines between random knots, `period`
    steps apart.
    """
    knots = rng.normal(size=int(n_steps / period) + 3) * 1.2
    course: Floats = np.interp(
        np.arange(n_steps) / period + rng.random(), np.arange(len(knots)), knots
    )
    return course


def sigmoid(values: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(values / 2)


def bursts(
    rng: np.random.Generator, chance_per_s: Floats, shortest_s: int, longest_s: int
) -> Floats:
    course = np.zeros(len(chance_per_s))
    for start in np.flatnonzero(rng.random(len(course)) < chance_per_s):
        course[start : start + rng.integers(shortest_s, longest_s + 1)] = rng.uniform(0.4, 1)
    return course


def _depth(rng: np.random.Generator, stages: Ints) -> Floats:
    """How full of slow waves each epoch of N2 or N3 is. Slow waves build up over minutes, and end
    abruptly.

    At `N3_DEPTH` they fill a fifth of the epoch, the threshold for scoring N3.
    """
    unbroken = (stages == N2) | (stages == N3)
    since_light, spent_deep, to_deep, after_deep = np.zeros((4, len(stages)))
    rise_epochs, fall_epochs = rng.uniform(8, 25), rng.uniform(1, 10)
    for at in np.flatnonzero(unbroken):
        since_light[at] = since_light[at - 1] + 1 if at else rng.uniform(0, 40)
        spent_deep[at] = (spent_deep[at - 1] if at else rng.uniform(0, 30)) * 0.97 + (
            stages[at] == N3
        )
        after_deep[at] = 1 if stages[at] == N3 else after_deep[at - 1] * np.exp(-1 / fall_epochs)
    for at in np.flatnonzero(unbroken)[::-1]:
        to_deep[at] = (
            1 if stages[at] == N3 else to_deep[(at + 1) % len(stages)] * np.exp(-1 / rise_epochs)
        )
    settled = rng.uniform(0.1, 0.65) * (1 - np.exp(-since_light / 20))
    light = 0.9 * N3_DEPTH * np.maximum.reduce([settled, to_deep, after_deep])
    deep = N3_DEPTH + (1 - N3_DEPTH) * (
        0.15 + rng.uniform(0.2, 1.2) * (1 - np.exp(-spent_deep / 10))
    )
    depth: Floats = np.where(stages == N3, deep, light) * np.exp(0.13 * wander(rng, len(stages), 2))
    depth *= rng.uniform(0.8, 1.1)  # scorers, and the size of people's waves, differ
    return np.clip(depth, 0, 1)


def draw_course(rng: np.random.Generator, stages: Ints) -> Course:
    n_seconds = 30 * len(stages)
    # A stage changes anywhere in an epoch; the label goes to what fills most of it.
    edges = np.arange(1, len(stages)) * 30 + rng.integers(-12, 13, len(stages) - 1)
    scored = np.eye(5)[
        np.maximum(stages, 0)[np.searchsorted(edges, np.arange(n_seconds), side="right")]
    ]
    mix = np.stack([smooth(column, 4) for column in scored.T], axis=1)
    around = np.stack([smooth(column, 240) for column in scored.T], axis=1)

    def mix_towards(source: int, target: int, bias: Floats | float, most: float) -> None:
        moved = (
            mix[:, source] * most * sigmoid(bias + 0.7 * rng.normal() + wander(rng, n_seconds, 35))
        )
        mix[:, source] -= moved
        mix[:, target] += moved

    sleeping_deeply = mix[:, N2] + mix[:, N3]
    mix[:, N3] = sleeping_deeply * smooth(np.repeat(_depth(rng, stages), 30), 10)
    mix[:, N2] = sleeping_deeply - mix[:, N3]
    mix_towards(N2, N1, 5 * (around[:, N1] + around[:, W] + around[:, REM]) - 2.8, 0.45)
    mix_towards(N1, W, 3 * around[:, W] - 2.0, 0.45)
    mix_towards(N1, N2, 3 * around[:, N2] - 2.3, 0.4)
    mix_towards(REM, N1, 3 * (1 - around[:, REM]) - 3, 0.4)
    mix_towards(W, N1, 4 * (1 - around[:, W]) - 2.8, 0.45)

    arousals_per_s = rng.lognormal(np.log(12), 0.7) / 3600 * (scored @ [0, 2.2, 0.9, 0.15, 0.8])
    aroused = smooth(bursts(rng, arousals_per_s, 3, 12), 2)
    mix = mix * (1 - aroused[:, None]) + np.outer(aroused, np.eye(5)[W])
    alert = mix[:, W] * sigmoid(
        3 * around[:, W] - 3 + 1.5 * rng.normal() + 2.5 * wander(rng, n_seconds, 90)
    )
    phasic = mix[:, REM] * sigmoid(rng.normal(-1.2, 0.9) + 3 * wander(rng, n_seconds, 14))
    just_woke = np.diff(scored[:, W], prepend=scored[0, W]) > 0
    fidgets = rng.lognormal(0, 0.7) * (0.004 * mix[:, W] + 0.02 * alert + 0.04 * aroused + 0.0002)
    stirring = (np.diff(mix[:, W], append=mix[-1, W]) > 0.05) * (mix[:, N2] + mix[:, N3])
    return Course(
        mix, alert, phasic, smooth(bursts(rng, fidgets + 0.6 * just_woke, 2, 12), 1), stirring
    )
