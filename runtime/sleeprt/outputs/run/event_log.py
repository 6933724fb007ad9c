"""A run folder's record of cues, marks and arousals."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from sleeprt.base.results import Cue, CueOutcome, Mark
from sleeprt.outputs.output import Output
from sleeprt.outputs.run.line_file import LineFile, read_lines
from sleeprt.staging.steps import Step

CUES_FILE, DROPPED_FILE, PLANNED_FILE = "cues.jsonl", "cues_dropped.jsonl", "cues_planned.jsonl"
MARKS_FILE, AROUSALS_FILE = "marks.jsonl", "arousals.jsonl"


def _outcome(line: dict[str, Any]) -> CueOutcome:
    cue = Cue(line["cue"], float(line["at_s"]), line["sham"], line["sound"])
    return CueOutcome(cue, line.get("played", False), line.get("cause", ""))


def read_cues(folder: Path) -> list[CueOutcome]:
    """The cues that were given or dropped, in order of time."""
    outcomes = [*read_lines(folder / CUES_FILE, _outcome), *read_lines(folder / DROPPED_FILE, _outcome)]
    return sorted(outcomes, key=lambda outcome: outcome.cue.at_s)


def read_marks(folder: Path) -> list[Mark]:
    return read_lines(
        folder / MARKS_FILE, lambda line: Mark(line["kind"], float(line["at_s"]), line["text"], line["by"])
    )


def is_paused(marks: Iterable[Mark], was_paused: bool) -> bool:
    switches = [mark.kind == "pause" for mark in marks if mark.kind in ("pause", "resume")]
    return switches[-1] if switches else was_paused


def read_arousals_s(folder: Path) -> list[float] | None:
    """Each arousal's onset. None if the night did not watch for them."""
    path = folder / AROUSALS_FILE
    return read_lines(path, lambda line: float(line["at_s"])) if path.exists() else None


class EventLog(Output):
    """A cue in real time is noted when it is planned, so that a crash while it sounds cannot lose it."""

    title = "the log of cues and marks"

    def __init__(self, folder: Path, *, has_cues: bool, watches_arousals: bool, real_time: bool) -> None:
        for name in [CUES_FILE] * has_cues + [AROUSALS_FILE] * watches_arousals:
            (folder / name).touch()
        names = (CUES_FILE, DROPPED_FILE, PLANNED_FILE, MARKS_FILE, AROUSALS_FILE)
        self._files, self._real_time = {name: LineFile(folder / name, sync=real_time) for name in names}, real_time
        self.cues, self.marks = read_cues(folder), read_marks(folder)
        known = {outcome.cue for outcome in self.cues}
        open_ended = [each.cue for each in read_lines(folder / PLANNED_FILE, _outcome) if each.cue not in known]
        self._unknown = [CueOutcome(cue, None) for cue in open_ended]  # a crash hid whether these were played
        self._logged = known | set(open_ended)  # a resumed replay produces these again
        self._last_arousal_s = max(read_arousals_s(folder) or [-1.0])
        self.cues += self._unknown

    def write(self, step: Step) -> None:
        outcomes = [*self._unknown, *(outcome for outcome in step.cues if outcome.cue not in self._logged)]
        self._unknown = []
        lines = {
            PLANNED_FILE: [asdict(cue) for cue in step.planned if self._real_time],
            CUES_FILE: [asdict(each.cue) | {"played": each.played} for each in outcomes if not each.dropped],
            DROPPED_FILE: [asdict(each.cue) | {"cause": each.dropped} for each in outcomes if each.dropped],
            MARKS_FILE: [asdict(mark) for mark in step.marks],
            AROUSALS_FILE: [{"at_s": at_s} for at_s in step.arousals_s if at_s > self._last_arousal_s],
        }
        for name, new in lines.items():
            self._files[name].keep(new)
        self.close()

    def close(self) -> None:
        for file in self._files.values():
            file.append(())
