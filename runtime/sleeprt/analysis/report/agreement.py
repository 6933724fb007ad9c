"""A run beside a scorer's stages for the same night."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sleeprt.analysis.evaluation import compare
from sleeprt.analysis.metrics import confusion_matrix, confusion_metrics
from sleeprt.analysis.night_figures import SIDES, summaries
from sleeprt.analysis.report.findings import figure_rows
from sleeprt.base.errors import InputError
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.nights.night import Night
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S, UNSCORED, merge_stages


def with_scorer(night: Night, hypnogram: Hypnogram) -> Night:
    """Attach a hypnogram to the night. Its lights off and on are used where the night has none."""
    if not night.by_model:
        raise InputError(
            f"--hypnogram goes beside a model's stages, and {night.title} holds a scorer's. "
            "Give a run."
        )
    doubt = hypnogram.doubt_about_length(night.epochs[-1].index + 1, night.start)
    shift_s = hypnogram.later_by_s(night.start)
    off_s, on_s = (
        theirs + shift_s if own is None and theirs is not None else own
        for own, theirs in zip(night.lights, hypnogram.lights, strict=True)
    )
    notes = [*night.notes, *([f"{doubt}."] if doubt else [])]
    return replace(night, scorer=hypnogram, lights=(off_s, on_s), notes=notes)


def agreement_of(night: Night) -> dict[str, Any] | None:
    """In the finest classes that both have, from the first scored epoch to the last, while the
    lights were off.
    """
    if night.scorer is None:
        return None
    both = compare(night.title, "", night.scorer.on_epochs(night.start), night.epochs)
    truth = np.where(
        np.isin(np.arange(len(both.truth)), [epoch.index for epoch in night.epochs]),
        both.truth,
        UNSCORED,
    )
    n_classes = min(both.classes, len(night.classes))
    stages = both.answers["final"].merged(n_classes).stages
    metrics = confusion_metrics(confusion_matrix(merge_stages(truth, n_classes), stages, n_classes))
    if not metrics["epochs"]:
        raise InputError(
            f"{night.scorer.name} scores no epoch that {night.title} has staged. "
            "Give that night's hypnogram."
        )
    shared = np.flatnonzero(truth >= 0)
    return {
        "classes": list(CLASS_NAMES[n_classes]),
        "from_s": float(shared[0] * EPOCH_S),
        "to_s": float((shared[-1] + 1) * EPOCH_S),
        **{key: metrics[key] for key in ("epochs", "accuracy", "confusion")},
        "kappa": None if math.isnan(metrics["kappa"]) else metrics["kappa"],
        **summaries(
            replace(both, truth=truth), n_classes, night.start, night.lights, night.has_bedtime
        ),
    }


def notes_of(night: Night, agreement: dict[str, Any] | None) -> list[str]:
    """The notes on the figures that are shown.

    Beside a scorer, those are of the scored time alone.
    """
    if agreement:
        return [*night.notes, *agreement["model"]["notes"]]
    return list(night.summary()["notes"])


def agreement_text(night: Night, agreement: dict[str, Any]) -> str:
    kappa = "undefined" if agreement["kappa"] is None else f"{agreement['kappa']:.2f}"
    return (
        f"Kappa {kappa}, agreement {100 * agreement['accuracy']:.1f} %, on {agreement['epochs']} "
        f"epochs. Both sets of figures are from {night.clock(agreement['from_s'])} to "
        f"{night.clock(agreement['to_s'])}."
    )


def both_rows(night: Night, agreement: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Each figure's title, the scorer's value and the model's."""
    scorer, model = (figure_rows(night, agreement[side]) for side in SIDES)
    return [(title, theirs, ours) for (title, theirs), (_, ours) in zip(scorer, model, strict=True)]
