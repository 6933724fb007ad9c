"""Rules that turn answers into on and off, for acting on a stage. Whatever is in doubt is off."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sleeprt.base.results import TriggerChange
from sleeprt.base.stages import EPOCH_S, STAGES
from sleeprt.base.state import State, optional
from sleeprt.staging.rule_text import RuleText, refuse_same_names

FORM = "NAME=STAGE[+STAGE...][,confidence=P][,hold=SECONDS][,pause=SECONDS][,arousal=SECONDS]"
STAGES_OF = {name: (name,) for name in STAGES} | {
    "R": ("REM",),
    "WAKE": ("W",),
    "LIGHT": ("N1", "N2"),
    "DEEP": ("N3",),
    "NREM": ("N1", "N2", "N3"),
}
_FIELDS = {"confidence": "confidence", "hold": "hold_s", "pause": "pause_s", "arousal": "arousal_s"}
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Trigger:
    name: str
    stages: tuple[str, ...]
    confidence: float = 0.5
    hold_s: float = 0.0
    pause_s: float = 0.0
    arousal_s: float | None = None

    def __str__(self) -> str:
        values = {word: getattr(self, name) for word, name in _FIELDS.items()}
        limits = ",".join(f"{word}={value:g}" for word, value in values.items() if value is not None)
        return f"{self.name}={'+'.join(self.stages)},{limits}"


def parse_triggers(texts: str | Sequence[str]) -> tuple[Trigger, ...]:
    triggers = tuple(map(_parse, [texts] if isinstance(texts, str) else texts))
    refuse_same_names("triggers", [trigger.name for trigger in triggers])
    return triggers


def _parse(text: str) -> Trigger:
    rule = RuleText("trigger", text, "NAME=STAGE", tuple(_FIELDS), "cue=N2+N3,confidence=0.8,hold=90,arousal=15")
    words = [word.strip().upper() for word in rule.subject.split("+")]
    if unknown := [word for word in words if word not in STAGES_OF]:
        raise rule.wrong(f"has the stage {unknown[0]!r}; the stages are {', '.join(STAGES)}, LIGHT, DEEP and NREM")
    values = {name: rule.number(key, 0, 1e9, "0 s or more") for key, name in _FIELDS.items() if key != "confidence"}
    values["confidence"] = rule.number("confidence", 1e-9, 1, "above 0 and up to 1")
    stages = tuple(stage for stage in STAGES if any(stage in STAGES_OF[word] for word in words))
    return Trigger(rule.name, stages, **{name: value for name, value in values.items() if value is not None})


@dataclass(frozen=True)
class _State:
    on: bool = False
    met_since_s: float | None = None
    off_at_s: float | None = None
    is_held_back: bool = False  # its rule is met, and only an arousal keeps it off


class TriggerStates:
    """The triggers of one night. An answer counts towards a hold for all the 30 s that it was made from."""

    def __init__(self, triggers: Sequence[Trigger]) -> None:
        self._triggers = triggers
        self._states = {trigger.name: _State() for trigger in triggers}
        self.now_s = self._broken_s = 0.0
        self._aroused_s = -math.inf  # the last sign of an arousal

    @property
    def on(self) -> list[str]:
        return [name for name, state in self._states.items() if state.on]

    def answer(self, end_s: float, probabilities: Sequence[float]) -> list[TriggerChange]:
        """`probabilities` are of the five stages."""
        changes: list[TriggerChange] = []
        if end_s < self.now_s:  # a backlog's answer is about the past
            return []
        self.now_s = end_s
        for trigger in self._triggers:
            state = self._states[trigger.name]
            share = sum(probabilities[STAGES.index(stage)] for stage in trigger.stages)
            if share < trigger.confidence - _ROUNDING:
                changes += self._turn_off(trigger.name, f"probability {share:.2f}")
                continue
            since_s = max(end_s - EPOCH_S, self._broken_s) if state.met_since_s is None else state.met_since_s
            self._states[trigger.name] = replace(state, met_since_s=since_s)
            if not state.on and end_s - since_s >= trigger.hold_s - _ROUNDING:
                changes += self._turn_on(trigger, end_s)
        return changes

    def is_on(self, name: str) -> bool:
        return self._states[name].on

    def is_holding(self, name: str) -> bool:
        """Whether the last answer met the trigger's stages and confidence."""
        return self._states[name].met_since_s is not None

    def is_met(self, name: str) -> bool:
        """Whether the trigger is on, or only an arousal keeps it off."""
        return self._states[name].on or self._states[name].is_held_back

    def arouse(self, at_s: float) -> list[TriggerChange]:
        """Turn off the triggers that have `arousal=`. Their holds do not restart."""
        self._aroused_s, self.now_s = at_s, max(self.now_s, at_s)
        names = [each.name for each in self._triggers if each.arousal_s is not None and self.is_on(each.name)]
        for name in names:
            self._states[name] = replace(self._states[name], on=False, off_at_s=self.now_s, is_held_back=True)
        return [TriggerChange(name, False, round(self.now_s, 3), "arousal") for name in names]

    def calm(self, at_s: float) -> list[TriggerChange]:
        """Turn on again the triggers whose wait after an arousal is over."""
        held_back = [each for each in self._triggers if self._states[each.name].is_held_back and at_s >= self.now_s]
        return [change for trigger in held_back for change in self._turn_on(trigger, at_s)]

    def _turn_on(self, trigger: Trigger, at_s: float) -> list[TriggerChange]:
        state = self._states[trigger.name]
        is_rested = state.off_at_s is None or at_s - state.off_at_s >= trigger.pause_s - _ROUNDING
        is_calm = trigger.arousal_s is None or at_s - self._aroused_s > max(trigger.arousal_s - _ROUNDING, 0)
        on = is_rested and is_calm
        self._states[trigger.name] = replace(state, on=on, is_held_back=not on and (state.is_held_back or not is_calm))
        self.now_s = at_s if on else self.now_s
        return [TriggerChange(trigger.name, True, at_s)] if on else []

    def interrupt(self, cause: str, at_s: float = 0.0) -> list[TriggerChange]:
        """Turn all off, at the latest time known. Each hold begins anew."""
        self.now_s = self._broken_s = max(self.now_s, at_s)
        return [change for name in self._states for change in self._turn_off(name, cause)]

    def _turn_off(self, name: str, cause: str) -> list[TriggerChange]:
        state = self._states[name]
        self._states[name] = _State(off_at_s=self.now_s if state.on else state.off_at_s)
        return [TriggerChange(name, False, round(self.now_s, 3), cause)] if state.on else []

    def snapshot(self) -> State:
        states = {
            name: {"on": s.on, "met_since_s": s.met_since_s, "off_at_s": s.off_at_s, "is_held_back": s.is_held_back}
            for name, s in self._states.items()
        }
        return {"now_s": self.now_s, "broken_s": self._broken_s, "aroused_s": self._aroused_s, "states": states}

    def restore(self, state: State) -> None:
        self.now_s, self._broken_s = float(state.get("now_s", 0)), float(state.get("broken_s", 0))
        self._aroused_s = float(state.get("aroused_s", -math.inf))
        for name in self._states:
            own = state.get("states", {}).get(name, {})
            met_since_s, off_at_s = optional(float, own.get("met_since_s")), optional(float, own.get("off_at_s"))
            self._states[name] = _State(bool(own.get("on")), met_since_s, off_at_s, bool(own.get("is_held_back")))
