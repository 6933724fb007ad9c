"""Each event as a line of JSON, and the file of a run folder that holds it."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from sleeprt.sleep.results import (
    Arousal,
    Cue,
    CueOutcome,
    Epoch,
    Mark,
    PlannedCue,
    TriggerChange,
    epoch_from_dict,
)
from sleeprt.sleep.verdicts import Fault, LeadVerdict, Verdict, Verdicts
from sleeprt.staging.events import Event

Line = dict[str, Any]
RESULTS_FILE = "epochs.jsonl"
VERDICTS_FILE = "quality.jsonl"
CUES_FILE = "cues.jsonl"
AROUSALS_FILE = "arousals.jsonl"


def line_of(event: Event) -> tuple[str, Line] | None:
    """Its file and its line. None for an event that is not kept."""
    match event:
        case Epoch():
            return RESULTS_FILE, event.to_dict()
        case Verdicts(interim=False):
            return VERDICTS_FILE, {
                "epoch": event.epoch,
                "leads": list(map(_lead_cells, event.leads)),
            }
        case TriggerChange():
            return "triggers.jsonl", asdict(event)
        case PlannedCue():
            return "cues_planned.jsonl", _cue_line(event.cue)
        case CueOutcome(dropped=""):
            return CUES_FILE, _cue_line(event.cue) | {"played": event.played}
        case CueOutcome():
            return "cues_dropped.jsonl", _cue_line(event.cue) | {"cause": event.dropped}
        case Mark():
            return "marks.jsonl", asdict(event)
        case Arousal():
            return AROUSALS_FILE, asdict(event)
    return None


def _lead_cells(lead: LeadVerdict) -> list[str | None]:
    fault = lead.verdict.fault
    return [lead.role, lead.label, lead.verdict.quality, fault.name if fault else None]


def _cue_line(cue: Cue) -> Line:
    return {key: value for key, value in asdict(cue).items() if value is not None or key == "sound"}


def _cue(line: Line) -> Cue:
    return Cue(
        line["cue"],
        float(line["at_s"]),
        line["sham"],
        line["sound"],
        line.get("volume"),
        line.get("block"),
    )


def _outcome(line: Line) -> CueOutcome:
    return CueOutcome(_cue(line), line.get("played", False), line.get("cause", ""))


def _verdicts(line: Line) -> Verdicts:
    leads = [
        LeadVerdict(role, label, Verdict(quality, fault and Fault[fault]))
        for role, label, quality, fault in line["leads"]
    ]
    return Verdicts(line["epoch"], leads)


# The files are written in this order. A resume takes all before the last result as written.
EVENT_IN: dict[str, Callable[[Line], Event]] = {
    "triggers.jsonl": lambda line: TriggerChange(
        line["trigger"], line["on"], line["at_s"], line["cause"]
    ),
    CUES_FILE: _outcome,
    "cues_dropped.jsonl": _outcome,
    "cues_planned.jsonl": lambda line: PlannedCue(_cue(line)),
    "marks.jsonl": lambda line: Mark(line["kind"], float(line["at_s"]), line["text"], line["by"]),
    AROUSALS_FILE: lambda line: Arousal(float(line["at_s"])),
    RESULTS_FILE: epoch_from_dict,
    VERDICTS_FILE: _verdicts,
}
