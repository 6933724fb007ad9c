"""What a run folder holds already, so that a resumed night gives each event once."""

from collections.abc import Sequence
from dataclasses import replace

from sleeprt.sleep.results import Arousal, CueOutcome, Epoch, PlannedCue, TriggerChange
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sleep.verdicts import Verdicts
from sleeprt.staging.events import Event, Step, of_type


class Written:
    """A resumed replay goes through its whole file again, and so makes these events again."""

    def __init__(self, events: Sequence[Event], first_own_epoch: int) -> None:
        self._first_own_epoch = first_own_epoch  # earlier epochs came from an earlier model
        self._results = {
            (each.onset_s, each.final, each.interim): each for each in of_type(Epoch, events)
        }
        self.until_s = max((onset_s + EPOCH_S for onset_s, _, _ in self._results), default=0.0)
        self._cues = {outcome.cue for outcome in of_type(CueOutcome, events)}
        self._last_arousal_s = max(
            (arousal.at_s for arousal in of_type(Arousal, events)), default=-1.0
        )
        changes = of_type(TriggerChange, events)
        self._on = {name for name, on in {each.trigger: each.on for each in changes}.items() if on}
        self._last_change_s = changes[-1].at_s if changes else -1.0

    def left_on(self, at_s: float) -> list[TriggerChange]:
        """Turns off what a crash left on. `at_s` is the latest time that the folder knows."""
        if self._on:
            self._last_change_s = max(at_s, self._last_change_s)
        changes = [
            TriggerChange(name, False, self._last_change_s, "restart") for name in sorted(self._on)
        ]
        self._on = set()
        return changes

    def unseen(self, step: Step) -> list[Event]:
        results = [
            fresh for epoch in of_type(Epoch, step.events) if (fresh := self._unseen_result(epoch))
        ]
        is_past = step.at_s <= self.until_s and not results
        events: list[Event] = [*results, *([] if is_past else self._unseen_changes(step))]
        for event in step.events:
            match event:
                case Epoch() | TriggerChange():
                    is_new = False
                case PlannedCue() | CueOutcome():
                    is_new = not is_past and event.cue not in self._cues
                case Arousal():
                    is_new = event.at_s > self._last_arousal_s
                case Verdicts():
                    is_new = bool(results)
                case _:
                    is_new = True
            if is_new:
                events.append(event)
        return events

    def _unseen_result(self, epoch: Epoch) -> Epoch | None:
        if (epoch.onset_s, epoch.final, epoch.interim) in self._results:
            return None
        # A first answer stands if a crash lost its samples, or an upgrade replaced its model.
        first = self._results.get((epoch.onset_s, False, False))
        if first and epoch.final and (not epoch.stage or epoch.index < self._first_own_epoch):
            return replace(first, final=True, triggers=epoch.triggers)
        return epoch

    def _unseen_changes(self, step: Step) -> list[TriggerChange]:
        """Each trigger's lines alternate on and off, and time never goes back, however often it is
        resumed.
        """
        if step.at_s <= self._last_change_s and not self._on:
            return []
        changes = [
            each
            for each in of_type(TriggerChange, step.events)
            if each.on != (each.trigger in self._on)
        ]
        unlogged = set(step.triggers_on) - self._on - {change.trigger for change in changes}
        changes += [TriggerChange(name, True, step.at_s) for name in sorted(unlogged)]
        self._on ^= {change.trigger for change in changes}
        return changes
