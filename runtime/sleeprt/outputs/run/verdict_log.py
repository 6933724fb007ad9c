"""A run folder's record of each lead's verdict on each epoch."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from sleeprt.base.kinds import ECG
from sleeprt.base.results import Epoch
from sleeprt.base.verdicts import GAP, OK, Fault, LeadVerdict, Verdict
from sleeprt.outputs.run.line_file import read_lines

VERDICTS_FILE = "quality.jsonl"


def verdict_line(index: int, leads: Iterable[LeadVerdict]) -> dict[str, Any]:
    verdicts = ((lead.role, lead.label, lead.verdict) for lead in leads)
    return {"epoch": index, "leads": [(*names, v.quality, v.fault and v.fault.name) for *names, v in verdicts]}


def read_verdicts(folder: Path, epochs: Sequence[Epoch], labels: Mapping[str, str]) -> dict[int, list[LeadVerdict]]:
    """The verdicts by epoch. `labels` has each role's first lead."""

    def build(line: dict[str, Any]) -> tuple[int, list[LeadVerdict]]:
        leads = [
            LeadVerdict(role, label, Verdict(q, fault and Fault[fault])) for role, label, q, fault in line["leads"]
        ]
        return line["epoch"], leads

    stored = dict(reversed(read_lines(folder / VERDICTS_FILE, build)))
    return {epoch.index: stored.get(epoch.index) or _from_reason(epoch, labels) for epoch in epochs}


def _from_reason(epoch: Epoch, labels: Mapping[str, str]) -> list[LeadVerdict]:
    """The first two releases kept only the text of `reason`: `label: fault`, joined by semicolons."""
    reason, leads = f"; {epoch.reason}; ", []
    for role, first in labels.items():
        label = reason.partition(f"; {first}: replaced by ")[2].partition("; ")[0] or first
        fault = next((fault for fault in Fault if f"; {label}: {fault.value}; " in reason), None)
        verdict = GAP if epoch.quality == "gap" else Verdict(epoch.quality, fault) if fault else OK
        if role != ECG.name:  # it only served to clean the others
            leads.append(LeadVerdict(role, label, verdict))
    return leads
