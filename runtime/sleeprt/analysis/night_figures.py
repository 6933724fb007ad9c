"""The model's summary of a night beside the scorer's, and how far the two agree over a cohort."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from sleeprt.analysis.evaluation import Comparison
from sleeprt.base.clock import clock_text
from sleeprt.hypnograms.lights import Lights
from sleeprt.hypnograms.summary import sleep_summary
from sleeprt.hypnograms.time_in_bed import Switches, time_in_bed
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S, UNSCORED, W, merge_stages

SIDES = ("scorer", "model")


def summaries(
    night: Comparison,
    most_classes: int,
    start: datetime | None,
    lights: Lights,
    has_bedtime: bool | None = None,
) -> dict[str, Any]:
    """The scorer's and the model's summary, over the scored part of the scorer's time in bed.

    A caller that has cut the night to its time in bed already says whether it `has_bedtime`.
    """
    classes = CLASS_NAMES[min(night.classes, most_classes)]
    scored = np.flatnonzero(night.truth >= 0)
    if has_bedtime is None:
        asleep_or_awake = [
            {UNSCORED: None, W: "W"}.get(stage, "asleep") for stage in night.truth.tolist()
        ]
        bed = time_in_bed(asleep_or_awake, Switches.of(lights), clock_text)
        scored, has_bedtime = scored[(scored >= bed.first) & (scored < bed.end)], bed.has_bedtime
    first, last = (int(scored[0]), int(scored[-1]) + 1) if len(scored) else (0, 0)
    start = start and start + timedelta(seconds=first * EPOCH_S)
    staged, names = night.answers["final"].merged(len(classes)), [*classes, None]
    truth, stages = merge_stages(night.truth, len(classes))[first:last], staged.stages[first:last]
    shares = [
        dict(zip(classes, row, strict=True)) if any(row) else None
        for row in staged.probabilities[first:last].tolist()
    ]
    return {
        "scorer": sleep_summary([names[at] for at in truth], classes, start, (), has_bedtime),
        "model": sleep_summary([names[at] for at in stages], classes, start, shares, has_bedtime),
    }


def flat_figures(summary: Mapping[str, Any]) -> dict[str, Any]:
    """The summary without nesting: the minutes of N2 are `N2_min`."""
    flat = {key: value for key, value in summary.items() if not isinstance(value, dict | list)}
    for unit in ("min", "percent"):
        flat |= {f"{name}_{unit}": value for name, value in summary[f"stage_{unit}"].items()}
    return flat


def pairs_of(each: Sequence[Mapping[str, Any]]) -> dict[str, list[tuple[float, float]]]:
    """For each figure, the scorer's and the model's value on the nights where both have one."""
    pairs: dict[str, list[tuple[float, float]]] = {}
    for scorer, model in (map(flat_figures, map(night.__getitem__, SIDES)) for night in each):
        for key, theirs in scorer.items():
            if key != "recording_min" and all(
                isinstance(value, int | float) for value in (theirs, model[key])
            ):
                pairs.setdefault(key, []).append((theirs, model[key]))
    return pairs


def limits_of_agreement(pairs: Sequence[tuple[float, float]]) -> dict[str, float]:
    """Bland-Altman bias and limits, of the model minus the scorer.

    Each night counts as independent.
    """
    differences = np.diff(pairs)[:, 0]
    bias, reach = (
        float(differences.mean()),
        1.96 * float(differences.std(ddof=1)) if len(pairs) > 1 else math.nan,
    )
    return {"nights": len(pairs), "bias": bias, "lower": bias - reach, "upper": bias + reach}
