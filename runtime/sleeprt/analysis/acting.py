"""Triggers, cues and wake detection against a scorer.

An answer holds from when it is given until the next.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sleeprt.acting.cue_rules import CueRule
from sleeprt.acting.triggers import Trigger
from sleeprt.analysis.cue_phases import Landings
from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.sleep.results import Cue, Epoch, TriggerChange
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S, STAGES, W, merge_stages

SHORTEST_BOUT_S = 180.0
_TICKS_PER_EPOCH = 300  # a tick of 0.1 s, the shortest hop
_TICK_S = EPOCH_S / _TICKS_PER_EPOCH
_SEEN_WITHIN_S = 60.0  # of an awakening's end


@dataclass(frozen=True)
class Acted:
    """One night. `truth` has a label for each of the recording's epochs."""

    truth: Ints
    results: Sequence[Epoch]
    changes: Sequence[TriggerChange] = ()
    cues: Sequence[Cue] = ()
    landings: Mapping[str, Landings] = field(default_factory=dict)  # of the rules with a phase

    def on(self, trigger: str) -> Mask:
        """For each tick, whether the trigger is on."""
        own = [change for change in self.changes if change.trigger == trigger]
        return self._latest([change.at_s for change in own], [change.on for change in own])

    def first_answers(self, *, interim: bool = True) -> list[Epoch]:
        first = {(epoch.onset_s, epoch.interim): epoch for epoch in reversed(self.results)}
        return sorted(
            (epoch for epoch in first.values() if interim or not epoch.interim),
            key=lambda e: e.onset_s,
        )

    def held(self, answers: Sequence[Epoch], values: Sequence[bool]) -> Mask:
        """For each tick, the value of the newest answer."""
        return self._latest([epoch.onset_s + EPOCH_S for epoch in answers], values)

    def _latest(self, known_s: Sequence[float], values: Sequence[bool]) -> Mask:
        ticks_s = (np.arange(len(self.truth) * _TICKS_PER_EPOCH) + 0.5) * _TICK_S
        held: Mask = np.array([False, *values])[np.searchsorted(known_s, ticks_s)]
        return held


def _bouts(mask: Mask) -> Ints:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole else math.nan


def _median(values: Sequence[float]) -> float:
    return float(np.median(values)) if values else math.nan


def trigger_figures(trigger: Trigger, nights: Sequence[Acted], classes: int) -> dict[str, Any]:
    """Only scored time counts.

    In fewer classes, the target is each class that holds one of the trigger's stages.
    """
    target = np.unique(
        merge_stages(np.array([STAGES.index(name) for name in trigger.stages]), classes)
    )
    on_ticks: Floats = np.zeros(classes)
    all_ticks: Floats = np.zeros(classes)
    delays_s, n_bouts, n_switches = [], 0, 0
    for night in nights:
        truth = np.repeat(merge_stages(night.truth, classes), _TICKS_PER_EPOCH)
        on = night.on(trigger.name)
        on_ticks += np.bincount(truth[on & (truth >= 0)], minlength=classes)
        all_ticks += np.bincount(truth[truth >= 0], minlength=classes)
        n_switches += len(_bouts(on))
        for first, last in _bouts(np.isin(truth, target)):
            if last - first >= round(SHORTEST_BOUT_S / _TICK_S):
                n_bouts += 1
                delays_s += [on[first:last].argmax() * _TICK_S] if on[first:last].any() else []
    return {
        "rule": str(trigger),
        "times_on": n_switches,
        "on_min": float(on_ticks.sum()) * _TICK_S / 60,
        "on_share": _share(on_ticks.sum(), all_ticks.sum()),
        "on_by_stage": {
            name: _share(on_ticks[at], on_ticks.sum())
            for at, name in enumerate(CLASS_NAMES[classes])
        },
        "target_covered": _share(on_ticks[target].sum(), all_ticks[target].sum()),
        "bouts": n_bouts,
        "bouts_reached": len(delays_s),
        "median_delay_s": _median(delays_s),
    }


def cue_figures(rule: CueRule, nights: Sequence[Acted], classes: int) -> dict[str, Any]:
    counts, n_cues, on_min = np.zeros(classes, int), 0, 0.0
    for night in nights:
        epochs = np.array([cue.at_s // EPOCH_S for cue in night.cues if cue.cue == rule.name], int)
        stages = merge_stages(night.truth[epochs[epochs < len(night.truth)]], classes)
        counts += np.bincount(stages[stages >= 0], minlength=classes)
        n_cues, on_min = n_cues + len(epochs), on_min + night.on(rule.trigger).sum() * _TICK_S / 60
    figures: dict[str, Any] = {
        "rule": str(rule),
        "cues": n_cues,
        "per_minute_on": _share(n_cues, on_min),
        "by_stage": dict(zip(CLASS_NAMES[classes], counts.tolist(), strict=True)),
    }
    if rule.phase_deg is not None:
        pooled = Landings.pooled([night.landings[rule.name] for night in nights])
        figures["phase"] = pooled.described(rule.phase_deg)
    return figures


def awakening_figures(nights: Sequence[Acted], *, interim: bool) -> dict[str, Any]:
    """How soon W is answered after the scorer's first waking epoch begins, and how often it is
    answered falsely.
    """
    delays_s, n_awakenings, n_false, sleep_epochs = [], 0, 0, 0
    reach = round(_SEEN_WITHIN_S / _TICK_S)
    for night in nights:
        answers = night.first_answers(interim=interim)
        truth = np.repeat(night.truth, _TICKS_PER_EPOCH)
        said = night.held(answers, [epoch.stage == "W" for epoch in answers])
        sleep_epochs += int(np.count_nonzero(night.truth > W))
        for first, last in _bouts(truth == W):
            if first and truth[first - 1] > W:
                n_awakenings += 1
                delays_s += (
                    [seen.argmax() * _TICK_S] if (seen := said[first : last + reach]).any() else []
                )
        around = (
            truth[max(first - reach, 0) : first + _TICKS_PER_EPOCH] for first, _ in _bouts(said)
        )
        n_false += sum(bool((stages > W).all()) for stages in around)
    return {
        "awakenings": n_awakenings,
        "seen": len(delays_s),
        "median_delay_s": _median(delays_s),
        "false_per_hour": _share(n_false, sleep_epochs * EPOCH_S / 3600),
    }
