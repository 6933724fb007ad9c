"""The folder of public recordings named by SLEEPRT_DATA. Only its training parts are read here."""

import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleeprt.base import InputError, Ints
from sleeprt_sim.body import draw_hypnogram


def public_files(pattern: str) -> list[Path]:
    root = os.environ.get("SLEEPRT_DATA")
    found = sorted(Path(root).glob(pattern)) if root else []
    if not found:
        raise InputError(
            f"This recipe's own data needs {pattern} under SLEEPRT_DATA (now {root or 'unset'}). "
            "Set that variable, or train on your nights with --data DIR."
        )
    return found


@lru_cache(maxsize=64)
def load(path: Path) -> dict[str, NDArray[Any]]:
    with np.load(path) as arrays:
        return dict(arrays)


@lru_cache(maxsize=1)
def _real_hypnograms() -> list[Ints]:
    """The clinic's nights count double: the home study's scorers gave very little N1 and N3."""
    nights = load(public_files("hypnograms/nights.npz")[0])
    return [
        night[night >= 0]
        for name, night in nights.items()
        for _ in range(1 + name.startswith("hmc"))
    ]


def stretch_of_night(rng: np.random.Generator, n_epochs: int, *, at_onset: bool = False) -> Ints:
    """Stages from anywhere in a real night where those are at hand, so that no opening stage is
    assumed.
    """
    if os.environ.get("SLEEPRT_DATA"):
        night = _real_hypnograms()[rng.integers(len(_real_hypnograms()))]
    else:
        night = draw_hypnogram(rng, 960)
    start = int(rng.integers(max(1, len(night) - n_epochs)))
    if rng.random() < 0.2 or at_onset:  # the fall into sleep
        start = max(
            0, int(np.argmax(night > 0) - (0 if at_onset else rng.integers(n_epochs // 2 + 1)))
        )
    stages: Ints = night[start : start + n_epochs]
    return np.zeros_like(stages) if rng.random() < 0.02 else stages
