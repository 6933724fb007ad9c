"""A run folder's record of when each trigger was on."""

from dataclasses import asdict, replace
from pathlib import Path

from sleeprt.base.results import TriggerChange
from sleeprt.outputs.output import Output
from sleeprt.outputs.run.line_file import LineFile, read_lines
from sleeprt.staging.steps import Step

TRIGGERS_FILE = "triggers.jsonl"


def read_changes(folder: Path) -> list[TriggerChange]:
    keys = ("trigger", "on", "at_s", "cause")
    return read_lines(folder / TRIGGERS_FILE, lambda line: TriggerChange(*(line[key] for key in keys)))


class TriggerLog(Output):
    """Each trigger's lines alternate on and off, and time never goes back, however often the night is resumed."""

    title = "the triggers' log"

    def __init__(self, folder: Path) -> None:
        self.earlier = read_changes(folder)
        self._file = LineFile(folder / TRIGGERS_FILE)
        self._on = {name for name, on in {change.trigger: change.on for change in self.earlier}.items() if on}
        self._logged_s = self.earlier[-1].at_s if self.earlier else -1.0

    def left_on(self, at_s: float) -> Step:
        """Turns off what a crash left on. `at_s` is the latest time recorded in the folder."""
        at_s = max(at_s, self._logged_s)
        changes = [TriggerChange(name, False, at_s, "restart") for name in sorted(self._on)]
        self._on, self._logged_s = set(), at_s if changes else self._logged_s
        return Step(at_s, changes=changes)

    def with_new_changes(self, step: Step) -> Step:
        """The step without changes that are logged already, and with an `on` for each trigger that lacks one."""
        if step.at_s <= self._logged_s and not self._on:
            return replace(step, changes=())
        changes = [change for change in step.changes if change.on != (change.trigger in self._on)]
        unlogged = set(step.triggers_on) - self._on - {change.trigger for change in changes}
        changes += [TriggerChange(name, True, step.at_s) for name in sorted(unlogged)]
        self._on ^= {change.trigger for change in changes}
        return replace(step, changes=changes)

    def write(self, step: Step) -> None:
        self._file.append(map(asdict, step.changes))

    def close(self) -> None:
        self._file.append(())
