"""Set the limits in sleeprt/base/quality_rules.py. Needs SLEEPRT_DATA and the dev extra.

Each limit in turn moves to the middle of the range in which the fewest examples get a wrong
verdict, until none moves. It prints how each group of examples fares, before and after. With
--write, it also stores the limits.
"""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from quality_examples import Example, faulty, sound

from sleeprt.base import Floats, Ints
from sleeprt.cli.tables import print_table
from sleeprt.conditioning.brain import BrainFeatures, evidence_of, features_of
from sleeprt.conditioning.history import NO_GRACE_EPOCHS
from sleeprt.conditioning.quality import spectrum_of
from sleeprt.sleep import quality_rules
from sleeprt.sleep.quality_rules import BRAIN_RULES, EEG_RULES

COUNTS = ("n_epochs", "featureless_epochs")  # these are choices, and are not fitted
# What a verdict costs, against 1 for a fault that passes. People give far more sound signal than
# faulty.
SOUND_COSTS = {"unusable": 20.0, "degraded": 3.0}
DEGRADED_FAULT_COST, WRONG_NAME_COST = 0.4, 0.3
NOTICEABLE = 0.01  # a limit moves only for so much cost, summed over the groups


def features(example: Example) -> list[BrainFeatures]:
    """A fault must show in four epochs, on a new lead and on one that was sound.

    Sound signal counts throughout.
    """
    evidence = [evidence_of(*spectrum_of(epoch / np.ptp(epoch)))[0] for epoch in example.epochs]
    counts = [len(evidence)] if example.faults else range(2, len(evidence) + 1)
    return [
        *(features_of(evidence[:count], 0) for count in counts),
        features_of(evidence, NO_GRACE_EPOCHS),
    ]


def costs_by_rule(example: Example) -> list[float]:
    """The last is that of no objection."""
    if not example.faults:
        return [*(SOUND_COSTS[rule.quality] for rule in EEG_RULES), 0.0]
    wrong_name = [WRONG_NAME_COST * (rule.fault not in example.faults) for rule in EEG_RULES]
    only_doubted = [DEGRADED_FAULT_COST * (rule.quality == "degraded") for rule in EEG_RULES]
    return [*np.add(wrong_name, only_doubted), 1.0]


class Fit:
    def __init__(self, examples: Sequence[Example]) -> None:
        rows = [
            (example, found)
            for example in examples
            if np.ptp(example.epochs, axis=1).all()
            for found in features(example)
        ]
        self.values = dict(
            zip(BrainFeatures._fields, np.array([found for _, found in rows]).T, strict=True)
        )
        self.groups = np.array([example.group for example, _ in rows])
        self._is_eeg = np.array([example.kind == "eeg" for example, _ in rows])
        _, members, sizes = np.unique(self.groups, return_inverse=True, return_counts=True)
        self._costs: Floats = (
            np.array([costs_by_rule(example) for example, _ in rows]) / sizes[members, None]
        )

    def deciding_rules(self) -> Ints:
        holds = np.ones((len(EEG_RULES) + 1, len(self.groups)), bool)
        for row, rule in zip(holds, EEG_RULES, strict=False):
            row &= self._is_eeg | (rule in BRAIN_RULES)
            for name, limit in rule.above.items():
                row &= self.values[name] > limit
            for name, limit in rule.below.items():
                row &= self.values[name] < limit
        return holds.argmax(axis=0)

    def cost(self) -> float:
        return float(self._costs[np.arange(len(self.groups)), self.deciding_rules()].sum())

    def improve(self, limits: dict[str, float], name: str) -> bool:
        before, cost_before, costs = limits[name], self.cost(), []
        trials = [float(f"{value:.3g}") for value in before * np.linspace(0.7, 1.3, 61)]
        for limits[name] in trials:
            costs.append(self.cost())
        best = np.flatnonzero(np.array(costs) < min(costs) + NOTICEABLE / 4)
        limits[name] = (
            trials[best[len(best) // 2]] if min(costs) < cost_before - NOTICEABLE else before
        )
        return limits[name] != before

    def shares(self) -> dict[str, list[float]]:
        qualities = np.array([*(rule.quality for rule in EEG_RULES), "ok"])[self.deciding_rules()]
        of_group = {
            group: qualities[self.groups == group] for group in dict.fromkeys(self.groups.tolist())
        }
        return {
            group: [float(np.mean(found == q)) for q in ("ok", "unusable")]
            for group, found in of_group.items()
        }


def main() -> None:
    examples = list(sound())
    fit = Fit([*examples, *faulty(examples)])
    limits = [
        (side, name) for rule in EEG_RULES for side in (rule.above, rule.below) for name in side
    ]
    before = fit.shares()
    while sum(fit.improve(side, name) for side, name in limits if name not in COUNTS):
        pass
    rows = [[group, *before[group], *after] for group, after in fit.shares().items()]
    print_table([["", "ok before", "unusable before", "ok", "unusable"], *rows])
    if "--write" in sys.argv:
        path, values = Path(quality_rules.__file__), iter(side[name] for side, name in limits)
        path.write_text(
            re.sub(r'(?<=": )-?[\d.]+', lambda _: f"{next(values):g}", path.read_text())
        )


if __name__ == "__main__":
    main()
