"""A run folder's record of when each trigger was on."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.base.results import TriggerChange
from sleeprt.outputs.output import Output
from sleeprt.staging.steps import Step

TRIGGERS_FILE = "triggers.jsonl"


def read_changes(folder: Path) -> list[TriggerChange]:
    """A last line that a crash cut short is left out."""
    path = folder / TRIGGERS_FILE
    lines = path.read_text(encoding="utf-8", errors="replace").split("\n")[:-1] if path.exists() else []
    try:
        return [TriggerChange(*map(json.loads(line).__getitem__, ("trigger", "on", "at_s", "cause"))) for line in lines]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} has a line that is not a trigger's change. Remove that line.") from error


class TriggerLog(Output):
    """Each trigger's lines say on and off in turn, however often the night is resumed."""

    title = "the triggers' log"

    def __init__(self, folder: Path) -> None:
        self._path = folder / TRIGGERS_FILE
        self.changes = read_changes(folder)
        self._n_written = len(self.changes)
        self._on = {name for name, on in {change.trigger: change.on for change in self.changes}.items() if on}

    def left_on(self, at_s: float) -> Step:
        """Turns off what a crash left on."""
        return Step(at_s, changes=[TriggerChange(name, False, at_s, "restart") for name in sorted(self._on)])

    def news(self, step: Step) -> Step:
        """A resumed replay runs through changes that are logged already, and arrives with triggers on."""
        if step.raw and not step.results:
            return replace(step, changes=())
        changes = [change for change in step.changes if change.on != (change.trigger in self._on)]
        unlogged = set(step.triggers_on) - self._on - {change.trigger for change in changes}
        changes += [TriggerChange(name, True, step.raw.end_s) for name in sorted(unlogged) if step.raw]
        return replace(step, changes=changes)

    def write(self, step: Step) -> None:
        self.changes += step.changes
        self._on ^= {change.trigger for change in step.changes}
        if unwritten := self.changes[self._n_written :]:
            self._append(unwritten)
            self._n_written = len(self.changes)

    def _append(self, changes: Sequence[TriggerChange]) -> None:
        with self._path.open("a+b") as file:
            file.seek(0)
            file.truncate(file.read().rfind(b"\n") + 1)
            file.write("".join(json.dumps(asdict(change)) + "\n" for change in changes).encode())
            file.flush()
            os.fsync(file.fileno())
