"""The stages of a simulated night: sleep cycles, broken by awakenings."""

import numpy as np

from sleeprt.base import Ints
from sleeprt.sleep import N1, N2, N3, REM, W


def draw_hypnogram(rng: np.random.Generator, n_epochs: int) -> Ints:
    stages: list[int] = []
    restlessness = rng.lognormal(np.log(0.025), 0.6)
    deep_sleep = rng.lognormal(0, 0.45)

    def stay(stage: int, median_epochs: float, spread: float = 0.5) -> None:
        stages.extend([stage] * round(rng.lognormal(np.log(median_epochs), spread)))

    def sleep(stage: int, median_epochs: float) -> None:
        for _ in range(round(rng.lognormal(np.log(median_epochs), 0.4))):
            stages.append(stage)
            if rng.random() < restlessness * (0.4 if stage == N3 else 1):
                stay(W, 1.3, 1.1)
                stay(N1, 1.5, 0.8)
                if stage == N3:
                    stay(N2, 5)

    stay(W, min(24, n_epochs / 10 + 1), 0.6)
    cycle = 0
    while len(stages) < n_epochs:
        stay(N1, 5)
        sleep(N2, 22 + 12 * min(cycle, 3))
        sleep(N3, 60 * deep_sleep * 0.5**cycle + 0.2)
        sleep(N2, 35)
        sleep(REM, 20 + 10 * min(cycle, 3))
        stay(W, 2, 1.3)
        cycle += 1
    return np.array(stages[:n_epochs], np.int8)
