"""Rules that give events while a trigger is on: at an interval, or at a phase of the slow wave."""

import math
import re
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.base.results import Cue
from sleeprt.base.state import State
from sleeprt.conditioning.fast import LOOK_S
from sleeprt.staging.rule_text import RuleText, refuse_same_names
from sleeprt.staging.triggers import Trigger, TriggerStates

CUE_FORM = "NAME=TRIGGER[,every=SECONDS][,phase=DEGREES][,lead=MS][,sound=FILE|DIR][,max=N][,sham]"
SOUND_SUFFIXES = (".wav", ".flac", ".ogg", ".mp3", ".aif", ".aiff")
# A wave gets a cue if it is above this quantile of the recent ones. At this many times their median it is an artefact.
_SMALLER_SHARE, _LARGEST_RATIO = 0.75, 6.0
_WAVES_KEPT, _FEWEST_WAVES = 300, 8


@dataclass(frozen=True)
class CueRule:
    name: str
    trigger: str
    every_s: float
    phase_deg: float | None
    lead_s: float
    sound: str | None = None
    most: int | None = None
    sham: bool = False

    def __str__(self) -> str:
        """Without `sham`, so that it can be shown in a blinded night."""
        parts = {"every": self.every_s, "phase": self.phase_deg, "lead": 1000 * self.lead_s, "max": self.most}
        return ",".join([f"{self.name}={self.trigger}", *(f"{k}={v:g}" for k, v in parts.items() if v is not None)])

    def playlist(self) -> list[Path]:
        """A file, or a folder's files in the order of their names."""
        if self.sound is None:
            return []
        path = Path(self.sound)
        if path.is_file():
            return [path]
        files = sorted(each for each in path.glob("[!.]*") if each.suffix.lower() in SOUND_SUFFIXES)
        if not files:
            cause = "holds no sound file" if path.is_dir() else "does not exist"
            raise InputError(
                f"The sound of the cue {self.name!r}, {path}, {cause}. Give a WAV file, or a folder of them."
            )
        return files


def parse_cues(texts: str | Sequence[str], triggers: Sequence[Trigger]) -> tuple[CueRule, ...]:
    rules = tuple(
        _parse(text, [each.name for each in triggers]) for text in ([texts] if isinstance(texts, str) else texts)
    )
    refuse_same_names("triggers or cues", [*(each.name for each in triggers), *(rule.name for rule in rules)])
    return rules


def without_sound(text: str) -> str:
    """A rule without `sound=`. A saved night stores its sounds' names, so restoring it needs none of their files."""
    return re.sub(r",\s*sound\s*=[^,]*", "", text, flags=re.IGNORECASE)


def _parse(text: str, triggers: Sequence[str]) -> CueRule:
    keys = ("every", "phase", "lead", "sound", "max", "sham")
    rule = RuleText("cue", text, "NAME=TRIGGER", keys, "click=deep,every=2.5,phase=0,lead=100,sound=click.wav,max=500")
    if rule.subject not in triggers:
        raise rule.wrong(f"names the trigger {rule.subject!r}, and the triggers are: {', '.join(triggers) or 'none'}")
    phase_deg = rule.number("phase", -360, 360, "degrees, from -360 to 360")
    is_locked = phase_deg is not None
    every_s = rule.number("every", LOOK_S, 86_400, f"{LOOK_S:g} to 86400 s") or (2.5 if is_locked else 5.0)
    longest_ms = 1000 if is_locked else 10_000
    lead_ms = rule.number("lead", 0, longest_ms, f"0 to {longest_ms} ms")
    lead_s = (0.1 if is_locked else 1.0) if lead_ms is None else lead_ms / 1000
    most = rule.number("max", 1, 1e9, "a count of 1 or more")
    if most is not None and not most.is_integer():
        raise rule.wrong(f"has max={most:g}; give a whole number")
    if rule.values.get("sham") or rule.values.get("sound") == "":
        raise rule.wrong("takes sham with no value, and sound with one")
    sound = rule.values.get("sound") and str(Path(rule.values["sound"]).expanduser().resolve())
    sham = "sham" in rule.values
    return CueRule(rule.name, rule.subject, every_s, phase_deg, lead_s, sound, int(most) if most else None, sham)


class CuePlanner:
    """The cues of one night. A cue counts towards its limit and its playlist from when it is planned."""

    def __init__(self, rules: Sequence[CueRule]) -> None:
        self._rules = {rule.name: rule for rule in rules}
        self.phase_locked = [rule for rule in rules if rule.phase_deg is not None]
        self._sounds = {rule.name: [path.name for path in rule.playlist()] for rule in rules}
        self._counts: Counter[str] = Counter()
        self._next_s = dict.fromkeys(self._rules, -math.inf)
        self._sizes: dict[str, deque[float]] = {name: deque(maxlen=_WAVES_KEPT) for name in self._rules}
        self.is_paused = False

    def rules_of(self, trigger: str | None) -> list[str]:
        """The names of this trigger's cue rules, or of all rules for None."""
        return [name for name, rule in self._rules.items() if trigger in (None, rule.trigger)]

    def can_come(self, rule: CueRule, triggers: TriggerStates) -> bool:
        has_room = rule.most is None or self._counts[rule.name] < rule.most
        return has_room and not self.is_paused and triggers.is_on(rule.trigger)

    def at_look(self, now_s: float, triggers: TriggerStates) -> list[Cue]:
        planned = []
        for rule in self._rules.values():
            soonest_s, next_s = now_s + rule.lead_s, self._next_s[rule.name]
            if rule.phase_deg is None and next_s < soonest_s + LOOK_S - 1e-6 and self.can_come(rule, triggers):
                planned.append(self._plan(rule, max(soonest_s, next_s)))
        return planned

    def at_wave(self, name: str, now_s: float, size: float, triggers: TriggerStates) -> list[Cue]:
        """Called when a wave is predicted to reach the rule's phase in `lead_s`."""
        rule, sizes = self._rules[name], self._sizes[name]
        if not self.can_come(rule, triggers):
            return []
        sizes.append(size)
        if len(sizes) < _FEWEST_WAVES or now_s + rule.lead_s < self._next_s[name]:
            return []
        ordered = sorted(sizes)
        is_large = ordered[int(_SMALLER_SHARE * len(sizes))] <= size < _LARGEST_RATIO * ordered[len(sizes) // 2]
        return [self._plan(rule, now_s + rule.lead_s)] if is_large else []

    def _plan(self, rule: CueRule, at_s: float) -> Cue:
        sounds, number = self._sounds[rule.name], self._counts[rule.name]
        self._counts[rule.name], self._next_s[rule.name] = number + 1, at_s + rule.every_s
        return Cue(rule.name, round(at_s, 4), rule.sham, sounds[number % len(sounds)] if sounds else None)

    def take_back(self, cue: Cue) -> None:
        """A dropped cue does not count towards `max`, and its sound goes to the next cue."""
        self._counts[cue.cue] -= 1

    def count(self, given: Iterable[Cue]) -> None:
        """Count the cues that a resumed night has already given."""
        for cue in given:
            self._counts[cue.cue] += 1
            self._next_s[cue.cue] = cue.at_s + self._rules[cue.cue].every_s

    def snapshot(self) -> State:
        return {
            name: {
                "count": self._counts[name],
                "next_s": self._next_s[name],
                "sizes": list(self._sizes[name]),
                "sounds": self._sounds[name],
            }
            for name in self._rules
        }

    def restore(self, state: State) -> None:
        for name in self._rules:
            self._counts[name], self._next_s[name] = int(state[name]["count"]), float(state[name]["next_s"])
            self._sizes[name].extend(map(float, state[name]["sizes"]))
            self._sounds[name] = list(map(str, state[name]["sounds"]))


class DecidedCues(list[Cue]):
    """The cues that `Stager.take_cues` has not yet returned."""

    def snapshot(self) -> State:
        return {"cues": [[cue.cue, cue.at_s, cue.sham, cue.sound] for cue in self]}

    def restore(self, state: State) -> None:
        self.extend(Cue(name, float(at_s), sham, sound) for name, at_s, sham, sound in state["cues"])
