"""The published ways to cross-validate on Sleep-EDF, and the figures that others
report for them.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

CHANNELS = "eeg=EEG Fpz-Cz"
WAKE_MINUTES = 30


@dataclass(frozen=True)
class Protocol:
    title: str
    last_person: int
    n_nights: int
    n_folds: int
    published: Mapping[str, tuple[float, float]]  # accuracy and kappa, as their authors report them

    def person_in(self, file_name: str) -> str | None:
        """None for a recording that the protocol leaves out."""
        match = re.match(r"SC4(\d\d)\d", file_name, re.IGNORECASE)
        return f"sc4{match[1]}" if match and int(match[1]) <= self.last_person else None

    def beside(self, result: Mapping[str, Any]) -> dict[str, Any]:
        """Our figures beside the published ones.

        Ours are of first answers, since those models are causal too.
        """
        ours, n_nights = result["pooled"]["first"], len(result["nights"])
        figures = {"ours, first answers": (ours["accuracy"], ours["kappa"])}
        figures |= {f"{name}, as published": both for name, both in self.published.items()}
        notes = [
            "Fpz-Cz alone, with 30 minutes of wake on each side. The people are dealt to the "
            f"folds in our own order, and our figures leave out the {ours['unstaged_epochs']} "
            "scored epochs that got no stage."
        ]
        if n_nights != self.n_nights:
            notes.append(
                f"Not comparable: this run has {n_nights} of the protocol's {self.n_nights} nights."
            )
        named = {
            name: {"accuracy": accuracy, "kappa": kappa}
            for name, (accuracy, kappa) in figures.items()
        }
        return {"protocol": self.title, "figures": named, "notes": notes}


PROTOCOLS = {
    "sleep-edf-20": Protocol(
        "Sleep-EDF-20", 19, 39, 20, {"SleePyCo": (0.868, 0.820), "TinySleepNet": (0.854, 0.80)}
    ),
    "sleep-edf-78": Protocol(
        "Sleep-EDF-78", 99, 153, 10, {"SleePyCo": (0.846, 0.787), "TinySleepNet": (0.831, 0.77)}
    ),
}
