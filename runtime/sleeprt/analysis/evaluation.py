"""A model's answers beside a scorer's stages, night by night and pooled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sleeprt.analysis.metrics import (
    all_metrics,
    confidence_intervals,
    confusion_matrix,
    over_recordings,
)
from sleeprt.base.arrays import Floats, Ints
from sleeprt.sleep.results import Epoch
from sleeprt.sleep.stages import (
    CLASS_NAMES,
    N2,
    N3,
    STAGES,
    UNSCORED,
    class_count,
    merge_probabilities,
    merge_stages,
)

ANSWERS = ("first", "final")
BLOCK_EPOCHS = 20
# A coarse class is held as one of its stages, and merges back into itself.
_STAGE_OF_CLASS = {name: at for at, name in enumerate(STAGES)} | {
    "LIGHT": N2,
    "DEEP": N3,
    "NREM": N2,
}


@dataclass(frozen=True)
class Staged:
    stages: Ints
    probabilities: Floats

    def merged(self, classes: int) -> "Staged":
        if classes == 5:
            return self
        probabilities = merge_probabilities(self.probabilities, classes)
        # A stage that is not the most probable was set by a vote or the REM rule, and stands.
        overruled = self.stages != self.probabilities.argmax(axis=1)
        return Staged(
            np.where(overruled, merge_stages(self.stages, classes), probabilities.argmax(axis=1)),
            probabilities,
        )


@dataclass(frozen=True)
class Comparison:
    name: str
    subject: str
    truth: Ints
    answers: dict[str, Staged]
    group: str | None = None
    classes: int = 5  # the scorer's, or the model's where it has fewer


def compare(
    name: str, subject: str, truth: Ints, results: Sequence[Epoch], group: str | None = None
) -> Comparison:
    """`results` are in all the classes that the model has.

    Epochs that only one side has are left out.
    """
    n_epochs = max((epoch.index + 1 for epoch in results), default=0)
    answers = {
        answer: Staged(np.full(n_epochs, UNSCORED), np.zeros((n_epochs, 5))) for answer in ANSWERS
    }
    for answer, in_order in (("first", reversed(results)), ("final", results)):
        for epoch in in_order:
            if epoch.stage and epoch.probabilities and not epoch.interim:
                answers[answer].stages[epoch.index] = _STAGE_OF_CLASS[epoch.stage]
                columns = [_STAGE_OF_CLASS[name] for name in epoch.probabilities]
                answers[answer].probabilities[epoch.index, columns] = list(
                    epoch.probabilities.values()
                )
    scored = np.full(n_epochs, UNSCORED)
    scored[: len(truth)] = truth[:n_epochs]
    return Comparison(name, subject, scored, answers, group, class_count(truth))


def resampling_units(nights: Sequence[Comparison]) -> tuple[Ints, str]:
    """Each epoch's bootstrap unit: its subject, or with fewer than five subjects, its ten-minute
    block.
    """
    subjects, of_night = np.unique([night.subject for night in nights], return_inverse=True)
    of_epoch = np.repeat(of_night, [len(night.truth) for night in nights])
    return (
        (of_epoch, "subjects")
        if len(subjects) >= 5
        else (np.arange(len(of_epoch)) // BLOCK_EPOCHS, "10 min blocks")
    )


def pooled_metrics(nights: Sequence[Comparison], answer: str, classes: int) -> dict[str, Any]:
    truths = [merge_stages(night.truth, classes) for night in nights]
    staged = [night.answers[answer].merged(classes) for night in nights]
    truth, stages = np.concatenate(truths), np.concatenate([each.stages for each in staged])
    metrics = all_metrics(truth, stages, np.concatenate([each.probabilities for each in staged]))
    units, unit_name = resampling_units(nights)
    confusions = [
        confusion_matrix(truth[units == unit], stages[units == unit], classes)
        for unit in np.unique(units)
    ]
    each = [all_metrics(t, s.stages, s.probabilities) for t, s in zip(truths, staged, strict=True)]
    return metrics | {
        "ci95": confidence_intervals(confusions),
        "ci_unit": unit_name,
        "over_nights": over_recordings(each),
    }


def evaluation(nights: Sequence[Comparison], most_classes: int) -> dict[str, Any]:
    """A night is compared in its scorer's classes, and a pool in the finest that all
    nights have.
    """

    def both(members: Sequence[Comparison], classes: int) -> dict[str, Any]:
        return {answer: pooled_metrics(members, answer, classes) for answer in ANSWERS}

    def alone(night: Comparison) -> dict[str, Any]:
        own = min(night.classes, most_classes)
        truth, staged = (
            merge_stages(night.truth, own),
            {a: night.answers[a].merged(own) for a in ANSWERS},
        )
        metrics = {
            answer: all_metrics(truth, each.stages, each.probabilities)
            for answer, each in staged.items()
        }
        return {
            "name": night.name,
            "subject": night.subject,
            "classes": list(CLASS_NAMES[own]),
            **metrics,
        }

    classes, *finer = sorted({min(night.classes, most_classes) for night in nights})
    groups = sorted({night.group for night in nights if night.group is not None})
    return {
        "format": 1,
        "classes": list(CLASS_NAMES[classes]),
        "pooled": both(nights, classes),
        "coarser": {str(fewer): both(nights, fewer) for fewer in CLASS_NAMES if fewer < classes},
        "finer": {
            str(more): both([night for night in nights if night.classes >= more], more)
            for more in finer
        },
        "groups": {
            group: both([night for night in nights if night.group == group], classes)
            for group in groups
        },
        "nights": list(map(alone, nights)),
    }
