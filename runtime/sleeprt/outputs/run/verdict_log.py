"""A run folder's record of each lead's verdict on each epoch."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from sleeprt.base.kinds import ECG
from sleeprt.base.results import Epoch
from sleeprt.base.verdicts import GAP, OK, Fault, LeadVerdict, Verdict

VERDICTS_FILE = "quality.jsonl"


def verdict_line(index: int, leads: Iterable[LeadVerdict]) -> str:
    cells = [
        (each.role, each.label, each.verdict.quality, each.verdict.fault and each.verdict.fault.name) for each in leads
    ]
    return json.dumps({"epoch": index, "leads": cells}) + "\n"


def read_verdicts(folder: Path, epochs: Sequence[Epoch], labels: Mapping[str, str]) -> dict[int, list[LeadVerdict]]:
    """By epoch. `labels` has each role's first lead."""
    stored: dict[int, list[LeadVerdict]] = {}
    path = folder / VERDICTS_FILE
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(ValueError, KeyError, TypeError):  # a crash cut it short
            found = json.loads(line)
            leads = [LeadVerdict(r, label, Verdict(q, fault and Fault[fault])) for r, label, q, fault in found["leads"]]
            stored.setdefault(found["epoch"], leads)
    return {epoch.index: stored.get(epoch.index) or _from_reason(epoch, labels) for epoch in epochs}


def _from_reason(epoch: Epoch, labels: Mapping[str, str]) -> list[LeadVerdict]:
    """The first two releases kept only the English: `label: fault`, joined by semicolons."""
    reason, leads = f"; {epoch.reason}; ", []
    for role, first in labels.items():
        label = reason.partition(f"; {first}: replaced by ")[2].partition("; ")[0] or first
        fault = next((fault for fault in Fault if f"; {label}: {fault.value}; " in reason), None)
        verdict = GAP if epoch.quality == "gap" else Verdict(epoch.quality, fault) if fault else OK
        if role != ECG.name:  # it only served to clean the others
            leads.append(LeadVerdict(role, label, verdict))
    return leads
