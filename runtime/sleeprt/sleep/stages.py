"""The AASM stages, and the coarser class sets made from them."""

import numpy as np

from sleeprt.base.arrays import Floats, Ints

EPOCH_S = 30.0
STAGES = ("W", "N1", "N2", "N3", "REM")
W, N1, N2, N3, REM = range(5)
LIGHT, NREM = 5, 6  # a scorer's labels that cover several stages; DEEP is N3
UNSCORED = -1

STAGES_OF_LABEL = np.vstack([np.eye(5), (0, 1, 1, 0, 0), (0, 1, 1, 1, 0)]) > 0  # (labels, stages)

CLASS_NAMES = {5: STAGES, 4: ("W", "LIGHT", "DEEP", "REM"), 3: ("W", "NREM", "REM")}
_CLASS_OF_STAGE = {5: (0, 1, 2, 3, 4), 4: (0, 1, 1, 2, 3), 3: (0, 1, 1, 1, 2)}
_CLASS_OF_COARSE = {5: (UNSCORED, UNSCORED), 4: (1, UNSCORED), 3: (1, 1)}
_MERGE = {classes: np.eye(classes)[list(table)] for classes, table in _CLASS_OF_STAGE.items()}


def class_count(labels: Ints) -> int:
    """The finest class set that has a place for each of these labels."""
    return 3 if NREM in labels else 4 if LIGHT in labels else 5


def merge_probabilities(probabilities: Floats, classes: int) -> Floats:
    """Sum five-stage probabilities (the last axis) into a class set."""
    return probabilities if classes == 5 else probabilities @ _MERGE[classes]


def merge_stages(stages: Ints, classes: int) -> Ints:
    """Map labels to a class set. A label too coarse for the set becomes unscored."""
    return np.array([*_CLASS_OF_STAGE[classes], *_CLASS_OF_COARSE[classes], UNSCORED])[stages]
