"""The summary of a night: the AASM's figures, and some that one stray epoch cannot move."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from itertools import groupby
from typing import Any

from sleeprt.base.clock import local_time
from sleeprt.sleep.sleeps import SUSTAINED_EPOCHS
from sleeprt.sleep.stages import EPOCH_S

SURE = 0.75
_MINUTES = EPOCH_S / 60


def sleep_summary(
    stages: Sequence[str | None],
    classes: Sequence[str],
    start: datetime | None = None,
    probabilities: Sequence[Mapping[str, float] | None] = (),
    has_bedtime: bool = True,
    *,
    is_wake_next: bool = False,
) -> dict[str, Any]:
    """From lights off, at `start`, to lights on. Unscored epochs are recording time, but neither
    sleep nor wake.

    WASO is all wake after sleep onset, the last awakening included, as the AASM defines it.
    `awakenings` counts those that sleep follows. With no bedtime, there are no latencies to sleep.
    `is_wake_next` is of the epoch after the last.
    """
    counts = Counter(stages)
    asleep = [at for at, stage in enumerate(stages) if stage not in (None, "W")]
    lasting = next((run[0] for run in _runs(asleep) if len(run) >= SUSTAINED_EPOCHS), None)
    between = [stage == "W" for stage in stages[asleep[0] : asleep[-1]] if stage] if asleep else []

    def clock(epochs: int) -> str | None:
        return (
            f"{local_time(start + timedelta(seconds=epochs * EPOCH_S)):%H:%M:%S}" if start else None
        )

    return {
        "recording_min": len(stages) * _MINUTES,
        "sleep_min": len(asleep) * _MINUTES,
        "efficiency_percent": 100 * len(asleep) / len(stages) if stages else None,
        "sleep_latency_min": asleep[0] * _MINUTES if asleep and has_bedtime else None,
        "rem_latency_min": (stages.index("REM") - asleep[0]) * _MINUTES if counts["REM"] else None,
        "waso_min": stages[asleep[0] :].count("W") * _MINUTES if asleep else None,
        "unscored_min": counts[None] * _MINUTES,
        "persistent_sleep_latency_min": None
        if lasting is None or not has_bedtime
        else lasting * _MINUTES,
        "persistent_waso_min": None if lasting is None else stages[lasting:].count("W") * _MINUTES,
        "awakenings": sum(awake for awake, _ in groupby(between)),
        "sleep_onset_time": clock(asleep[0]) if asleep else None,
        "final_waking_time": clock(asleep[-1] + 1)
        if asleep and (is_wake_next or "W" in stages[asleep[-1] :])
        else None,
        "stage_min": {name: counts[name] * _MINUTES for name in classes},
        "stage_percent": {
            name: 100 * counts[name] / len(asleep) if asleep else None for name in classes[1:]
        },
        "notes": _doubts(stages, asleep, probabilities, has_bedtime)
        if probabilities and asleep
        else [],
    }


def _runs(indices: Sequence[int]) -> list[list[int]]:
    return [
        [at for _, at in run]
        for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0])
    ]


def _doubts(
    stages: Sequence[str | None],
    asleep: Sequence[int],
    probabilities: Sequence[Mapping[str, float] | None],
    has_bedtime: bool,
) -> list[str]:
    """A latency is in doubt if its first epoch stands alone, or its first few are all unsure."""
    shares = [each or {"W": 1.0, "REM": 0.0} for each in probabilities]
    in_rem = [at for at in asleep if stages[at] == "REM"]
    kinds = (
        (
            "Sleep latency, and with it WASO and REM latency,",
            "sleep",
            asleep,
            [1 - each["W"] for each in shares],
            0,
        ),
        ("REM latency", "REM", in_rem, [each["REM"] for each in shares], asleep[0]),
    )
    notes = []
    for title, kind, indices, confidence, zero in kinds if has_bedtime else kinds[1:]:
        runs = _runs(indices)
        firm = next(
            (
                r
                for r in runs
                if len(r) > 3 or (len(r) > 1 and max(confidence[at] for at in r) >= SURE)
            ),
            None,
        )
        if runs and firm is not runs[0]:
            count = "one lone epoch" if len(runs[0]) == 1 else f"{len(runs[0])} uncertain epochs"
            other = f"all {kind} is as brief or as uncertain"
            if firm:
                other = f"without such epochs it would be {(firm[0] - zero) * _MINUTES:g} min"
            notes.append(
                f"{title} rests on {count} (probability {confidence[runs[0][0]]:.2f}); {other}."
            )
    return notes
