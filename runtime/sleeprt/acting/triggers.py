"""Rules that turn answers into on and off, for acting on a stage. Whatever is in doubt is off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from sleeprt.acting.rule_text import RuleText, refuse_same_names
from sleeprt.sleep.results import TriggerChange
from sleeprt.sleep.stages import EPOCH_S, STAGES, W

FORM = (
    "NAME=STAGE[+STAGE...][,confidence=P][,hold=SECONDS][,pause=SECONDS][,arousal=SECONDS]"
    "[,after=SECONDS][,total=SECONDS][,once]"
)
STAGES_OF = {name: (name,) for name in STAGES} | {
    "R": ("REM",),
    "WAKE": ("W",),
    "LIGHT": ("N1", "N2"),
    "DEEP": ("N3",),
    "NREM": ("N1", "N2", "N3"),
}
AROUSAL = "arousal"  # the one cause of going off that leaves the stage standing
_TIMES = ("hold", "pause", "arousal", "after", "total")
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Trigger:
    name: str
    stages: tuple[str, ...]
    confidence: float = 0.5
    hold_s: float = 0.0
    pause_s: float = 0.0
    arousal_s: float | None = None
    after_s: float | None = None
    total_s: float | None = None
    once: bool = False

    def __str__(self) -> str:
        parts = [f"{self.name}={'+'.join(self.stages)}", f"confidence={self.confidence:g}"]
        for key in _TIMES:
            if (seconds := getattr(self, f"{key}_s")) is not None:
                parts.append(f"{key}={seconds:g}")
        if self.once:
            parts.append("once")
        return ",".join(parts)


def parse_triggers(texts: str | Sequence[str]) -> tuple[Trigger, ...]:
    triggers = tuple(map(_parse, [texts] if isinstance(texts, str) else texts))
    refuse_same_names("triggers", [trigger.name for trigger in triggers])
    return triggers


def _parse(text: str) -> Trigger:
    example = "cue=N2+N3,confidence=0.8,hold=90,arousal=15"
    rule = RuleText("trigger", text, "NAME=STAGE", ("confidence", *_TIMES, "once"), example)
    words = [word.strip().upper() for word in rule.subject.split("+")]
    if unknown := [word for word in words if word not in STAGES_OF]:
        raise rule.wrong(
            f"has the stage {unknown[0]!r}; "
            f"the stages are {', '.join(STAGES)}, LIGHT, DEEP and NREM"
        )
    times_s = {key: rule.number(key, 0, 1e9, "0 s or more") for key in _TIMES}
    return Trigger(
        rule.name,
        tuple(stage for stage in STAGES if any(stage in STAGES_OF[word] for word in words)),
        confidence=rule.number("confidence", 1e-9, 1, "above 0 and up to 1") or 0.5,
        hold_s=times_s["hold"] or 0.0,
        pause_s=times_s["pause"] or 0.0,
        arousal_s=times_s["arousal"],
        after_s=times_s["after"],
        total_s=times_s["total"],
        once=rule.flag("once"),
    )


@dataclass
class OneTrigger:
    on: bool = False
    met_since_s: float | None = None
    off_at_s: float | None = None
    is_held_back: bool = False  # its rule is met, and only an arousal keeps it off
    on_at_s: float = 0.0
    total_s: float = 0.0  # of its stages, so far


@dataclass
class TriggersState:
    states: dict[str, OneTrigger] = field(default_factory=dict)
    now_s: float = 0.0
    broken_s: float = 0.0  # no hold began before this
    aroused_s: float = -math.inf  # the last sign of an arousal
    sleep_onset_s: float | None = None


class TriggerStates:
    """The triggers of one night.

    An answer counts towards a hold for all the 30 s that it was made from.
    """

    def __init__(self, triggers: Sequence[Trigger], state: TriggersState | None = None) -> None:
        self._triggers = triggers
        self._night = state or TriggersState()
        self._states = {
            each.name: self._night.states.setdefault(each.name, OneTrigger()) for each in triggers
        }

    @property
    def now_s(self) -> float:
        return self._night.now_s

    @property
    def on(self) -> list[str]:
        return [name for name, state in self._states.items() if state.on]

    def is_on(self, name: str) -> bool:
        return self._states[name].on

    def on_since_s(self, name: str) -> float:
        return self._states[name].on_at_s

    def is_holding(self, name: str) -> bool:
        """Whether the last answer met the trigger's stages and confidence."""
        return self._states[name].met_since_s is not None

    def is_met(self, name: str) -> bool:
        """Whether the trigger is on, or only an arousal keeps it off."""
        return self._states[name].on or self._states[name].is_held_back

    def count_epoch(self, end_s: float, probabilities: Sequence[float]) -> None:
        """For `after` and `total`, each epoch counts as its likeliest stage.

        Call this before `answer`.
        """
        if self._night.sleep_onset_s is None and probabilities[W] < max(probabilities):
            self._night.sleep_onset_s = end_s - EPOCH_S
        for trigger in self._triggers:
            others = [
                share
                for stage, share in zip(STAGES, probabilities, strict=True)
                if stage not in trigger.stages
            ]
            if _share(trigger, probabilities) > max(others, default=0):
                self._states[trigger.name].total_s += EPOCH_S

    def answer(self, end_s: float, probabilities: Sequence[float]) -> list[TriggerChange]:
        """`probabilities` are of the five stages."""
        if end_s < self.now_s:  # a backlog's answer is about the past
            return []
        self._night.now_s = end_s
        changes = []
        for trigger in self._triggers:
            state = self._states[trigger.name]
            share = _share(trigger, probabilities)
            if share < trigger.confidence - _ROUNDING:
                changes += self._turn_off(trigger.name, f"probability {share:.2f}")
                continue
            if state.met_since_s is None:
                state.met_since_s = max(end_s - EPOCH_S, self._night.broken_s)
            is_held = end_s - state.met_since_s >= trigger.hold_s - _ROUNDING
            if is_held and not state.on and self._is_its_time(trigger, end_s):
                changes += self._turn_on(trigger, end_s)
        return changes

    def _is_its_time(self, trigger: Trigger, at_s: float) -> bool:
        state = self._states[trigger.name]
        if trigger.once and state.off_at_s is not None:
            return False
        if trigger.total_s is not None and state.total_s < trigger.total_s - _ROUNDING:
            return False
        if trigger.after_s is None:
            return True
        onset_s = self._night.sleep_onset_s
        return onset_s is not None and at_s - onset_s >= trigger.after_s - _ROUNDING

    def arouse(self, at_s: float) -> list[TriggerChange]:
        """Turn off the triggers that have `arousal=`. Their holds do not restart."""
        self._night.aroused_s = at_s
        self._night.now_s = max(self.now_s, at_s)
        changes = []
        for trigger in self._triggers:
            state = self._states[trigger.name]
            if state.on and trigger.arousal_s is not None:
                state.on = False
                state.off_at_s = self.now_s
                state.is_held_back = not trigger.once
                changes.append(TriggerChange(trigger.name, False, round(self.now_s, 3), AROUSAL))
        return changes

    def calm(self, at_s: float) -> list[TriggerChange]:
        """Turn on again the triggers whose wait after an arousal is over."""
        changes = []
        for trigger in self._triggers:
            if self._states[trigger.name].is_held_back and at_s >= self.now_s:
                changes += self._turn_on(trigger, at_s)
        return changes

    def _turn_on(self, trigger: Trigger, at_s: float) -> list[TriggerChange]:
        state = self._states[trigger.name]
        calm_s = at_s - self._night.aroused_s
        if trigger.arousal_s is not None and calm_s <= max(trigger.arousal_s - _ROUNDING, 0):
            state.is_held_back = True
            return []
        if state.off_at_s is not None and at_s - state.off_at_s < trigger.pause_s - _ROUNDING:
            return []
        state.on = True
        state.on_at_s = at_s
        state.is_held_back = False
        self._night.now_s = at_s
        return [TriggerChange(trigger.name, True, at_s)]

    def interrupt(self, cause: str, at_s: float = 0.0) -> list[TriggerChange]:
        """Turn all off, at the latest time known. Each hold begins anew."""
        self._night.now_s = self._night.broken_s = max(self.now_s, at_s)
        return [change for name in self._states for change in self._turn_off(name, cause)]

    def _turn_off(self, name: str, cause: str) -> list[TriggerChange]:
        state = self._states[name]
        state.met_since_s = None
        state.is_held_back = False
        if not state.on:
            return []
        state.on = False
        state.off_at_s = self.now_s
        return [TriggerChange(name, False, round(self.now_s, 3), cause)]


def _share(trigger: Trigger, probabilities: Sequence[float]) -> float:
    return sum(probabilities[STAGES.index(stage)] for stage in trigger.stages)
