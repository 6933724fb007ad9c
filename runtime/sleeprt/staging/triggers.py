"""Rules that turn answers into on and off, for acting on a stage. Whatever is in doubt is off."""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from sleeprt.base.errors import InputError
from sleeprt.base.results import TriggerChange
from sleeprt.base.stages import EPOCH_S, STAGES

FORM = "NAME=STAGE[+STAGE...][,confidence=P][,hold=SECONDS][,pause=SECONDS]"
_STAGES_OF = {name: (name,) for name in STAGES} | {
    "R": ("REM",),
    "WAKE": ("W",),
    "LIGHT": ("N1", "N2"),
    "DEEP": ("N3",),
    "NREM": ("N1", "N2", "N3"),
}
_FIELDS = {"confidence": "confidence", "hold": "hold_s", "pause": "pause_s"}
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Trigger:
    name: str
    stages: tuple[str, ...]
    confidence: float = 0.5
    hold_s: float = 0.0
    pause_s: float = 0.0

    def __str__(self) -> str:
        limits = ",".join(f"{word}={getattr(self, name):g}" for word, name in _FIELDS.items())
        return f"{self.name}={'+'.join(self.stages)},{limits}"


def parse_triggers(texts: str | Sequence[str]) -> tuple[Trigger, ...]:
    triggers = tuple(map(_parse, [texts] if isinstance(texts, str) else texts))
    names = [trigger.name for trigger in triggers]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"Two triggers are named {twice!r}. Give each a name of its own.")
    return triggers


def _parse(text: str) -> Trigger:
    def wrong(cause: str) -> InputError:
        return InputError(f"The trigger {text!r} {cause}. Write it like cue=N2+N3,confidence=0.8,hold=90,pause=60.")

    (name, _, wanted), *limits = ([side.strip() for side in part.partition("=")] for part in str(text).split(","))
    if not (wanted and re.fullmatch(r"\w[\w-]{0,31}", name)):
        raise wrong("must begin with NAME=STAGE, the name being up to 32 letters, digits, _ and -")
    words = [word.strip().upper() for word in wanted.split("+")]
    if unknown := [word for word in words if word not in _STAGES_OF]:
        raise wrong(f"has the stage {unknown[0]!r}; the stages are {', '.join(STAGES)}, LIGHT, DEEP and NREM")
    values: dict[str, float] = {}
    for key, _, value in limits:
        if (field := _FIELDS.get(key.lower())) is None or field in values:
            raise wrong(f"has {key!r} where one each of {', '.join(_FIELDS)} may follow; join stages with +")
        try:
            values[field] = float(value)
        except ValueError:
            values[field] = math.nan
        if not (0 < values[field] <= 1 if field == "confidence" else 0 <= values[field] < math.inf):
            raise wrong(f"has {key}={value}; give {'above 0 and up to 1' if field == 'confidence' else 'seconds'}")
    return Trigger(name, tuple(s for s in STAGES if any(s in _STAGES_OF[word] for word in words)), **values)


@dataclass(frozen=True)
class _State:
    on: bool = False
    met_since_s: float | None = None
    off_at_s: float | None = None


class TriggerStates:
    """The triggers of one night. An answer speaks for the 30 s that it was made from."""

    def __init__(self, triggers: Sequence[Trigger]) -> None:
        self._triggers = triggers
        self._states = {trigger.name: _State() for trigger in triggers}
        self.now_s = self._broken_s = 0.0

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
            rested = state.off_at_s is None or end_s - state.off_at_s >= trigger.pause_s - _ROUNDING
            on = state.on or (rested and end_s - since_s >= trigger.hold_s - _ROUNDING)
            self._states[trigger.name] = replace(state, on=on, met_since_s=since_s)
            changes += [TriggerChange(trigger.name, True, end_s)] if on and not state.on else []
        return changes

    def interrupt(self, cause: str, at_s: float = 0.0) -> list[TriggerChange]:
        """Turn all off, at the latest time known. Each hold begins anew."""
        self.now_s = self._broken_s = max(self.now_s, at_s)
        return [change for name in self._states for change in self._turn_off(name, cause)]

    def _turn_off(self, name: str, cause: str) -> list[TriggerChange]:
        state = self._states[name]
        self._states[name] = _State(off_at_s=self.now_s if state.on else state.off_at_s)
        return [TriggerChange(name, False, round(self.now_s, 3), cause)] if state.on else []

    def snapshot(self) -> dict[str, Any]:
        return {"now_s": self.now_s, "states": {name: asdict(state) for name, state in self._states.items()}}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.now_s = snapshot.get("now_s", 0.0)
        stored = snapshot.get("states", {})
        self._states = {name: _State(**stored.get(name, {})) for name in self._states}
