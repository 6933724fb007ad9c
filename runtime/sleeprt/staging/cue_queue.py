"""Holds planned cues until they are due, by the recording's clock."""

from collections.abc import Callable, Collection
from dataclasses import replace

from sleeprt.base.results import Cue, CueOutcome
from sleeprt.staging.cues import CuePlanner
from sleeprt.staging.steps import Step


class CueQueue:
    """For a replay, which plays nothing. A cue is given unless its trigger goes off first."""

    def __init__(self, planner: CuePlanner) -> None:
        self._planner = planner
        self._waiting: list[Cue] = []

    def passed(self, step: Step) -> Step:
        """The step, with the outcomes of the cues that it makes due or drops."""
        outcomes = self._due(step.at_s)
        for change in (change for change in step.changes if not change.on):
            outcomes += self._drop(self._planner.rules_of(change.trigger), change.cause)
        if self._planner.is_paused:
            outcomes += self._drop(self._planner.rules_of(None), "paused")
        for cue in step.planned:
            outcomes += self._add(cue)
        for outcome in outcomes:
            if outcome.dropped:
                self._planner.take_back(outcome.cue)
        return replace(step, cues=outcomes) if outcomes else step

    def _add(self, cue: Cue) -> list[CueOutcome]:
        self._waiting.append(cue)
        return []

    def _due(self, now_s: float) -> list[CueOutcome]:
        return [CueOutcome(cue) for cue in self._take(lambda cue: cue.at_s <= now_s)]

    def _drop(self, names: Collection[str], cause: str) -> list[CueOutcome]:
        return [CueOutcome(cue, dropped=cause) for cue in self._take(lambda cue: cue.cue in names)]

    def _take(self, is_meant: Callable[[Cue], bool]) -> list[Cue]:
        taken = list(filter(is_meant, self._waiting))
        self._waiting = [cue for cue in self._waiting if cue not in taken]
        return taken
