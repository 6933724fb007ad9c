"""Decide each cue: its moment, its sound, its volume, and whether it is a sham."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from random import Random

from sleeprt.acting.cue_rules import CueRule
from sleeprt.acting.triggers import TriggerStates
from sleeprt.conditioning.fast import LOOK_S
from sleeprt.conditioning.slow_waves import Wave
from sleeprt.sleep.results import Cue

AROUSED_WITHIN_S = 10.0  # of a cue, an arousal is taken for its effect
VOLUME_RISE_S = 600.0  # of cueing, from the least volume to the most
VOLUME_STEP = 0.25  # of that range, down at an arousal
_SMALLER_SHARE = 0.75  # a wave gets a cue if so many of the recent ones were smaller
_LARGEST_RATIO = 6.0  # to their median; a larger wave is an artefact
_WAVES_KEPT = 300
_FEWEST_WAVES = 8


@dataclass
class CueState:
    """Of one rule. A cue counts from when it is planned."""

    sounds: list[str] = field(default_factory=list)
    count: int = 0
    n_in_off_blocks: int = 0
    next_s: float = -math.inf  # the soonest moment for the next
    recent_s: list[float] = field(default_factory=list)  # the moments of the last few
    volume: float = 0.0
    sizes: list[float] = field(default_factory=list)  # of the last slow waves


class CuePlanner:
    """Each random draw depends only on the seed, the rule and the count, so a resumed night draws
    the same.
    """

    def __init__(self, rules: Sequence[CueRule], seed: int, states: dict[str, CueState]) -> None:
        self._rules = {rule.name: rule for rule in rules}
        self._seed = seed
        self._states = states
        self.phase_locked = [rule for rule in rules if rule.phase_deg is not None]
        self.is_paused = False
        for rule in rules:
            state = states.setdefault(rule.name, CueState())
            if rule.sound:
                state.sounds = [path.name for path in rule.playlist()]

    def rules_of(self, trigger: str | None) -> list[str]:
        """The names of this trigger's cue rules, or of all rules for None."""
        return [name for name, rule in self._rules.items() if trigger in (None, rule.trigger)]

    def can_come(self, rule: CueRule, triggers: TriggerStates) -> bool:
        has_room = rule.most is None or self._states[rule.name].count < rule.most
        return has_room and not self.is_paused and triggers.is_on(rule.trigger)

    def at_look(self, now_s: float, triggers: TriggerStates) -> list[Cue]:
        """The cues at an interval that cannot wait for the next look."""
        planned = []
        for rule in self._rules.values():
            soonest_s = now_s + rule.lead_s
            next_s = self._states[rule.name].next_s
            if (
                rule.phase_deg is None
                and next_s < soonest_s + LOOK_S - 1e-6
                and self.can_come(rule, triggers)
            ):
                planned.append(self._plan(rule, max(soonest_s, next_s), triggers))
        return planned

    def at_wave(self, name: str, wave: Wave, triggers: TriggerStates) -> list[Cue]:
        rule, state = self._rules[name], self._states[name]
        if not self.can_come(rule, triggers):
            return []
        state.sizes.append(wave.size)
        del state.sizes[:-_WAVES_KEPT]
        at_s = wave.seen_s + rule.lead_s
        if len(state.sizes) < _FEWEST_WAVES or at_s < state.next_s:
            return []
        sizes = sorted(state.sizes)
        if (
            sizes[int(_SMALLER_SHARE * len(sizes))]
            <= wave.size
            < _LARGEST_RATIO * sizes[len(sizes) // 2]
        ):
            return [self._plan(rule, at_s, triggers)]
        return []

    def at_arousal(self, onset_s: float) -> None:
        for name, rule in self._rules.items():
            state = self._states[name]
            if rule.volume and any(
                0 <= onset_s - at_s <= AROUSED_WITHIN_S for at_s in state.recent_s
            ):
                least, most = rule.volume
                state.volume = max(least, state.volume - VOLUME_STEP * (most - least))
                state.recent_s = []  # so that the next cue is not louder again at once

    def _plan(self, rule: CueRule, at_s: float, triggers: TriggerStates) -> Cue:
        block = None
        if rule.block_s:
            on_s, off_s = rule.block_s
            since_s = at_s - triggers.on_since_s(rule.trigger) + 1e-6
            block = "on" if since_s % (on_s + off_s) < on_s else "off"
        is_sham = rule.sham or block == "off"
        cue = Cue(
            rule.name,
            round(at_s, 4),
            is_sham,
            self._sound(rule, block),
            self._volume(rule, at_s),
            block,
        )
        self._count(cue, at_s)
        return cue

    def _sound(self, rule: CueRule, block: str | None) -> str | None:
        """Off blocks go through the sounds apart, so that the sleeper hears each as often."""
        state = self._states[rule.name]
        if not state.sounds:
            return None
        number = state.n_in_off_blocks if block == "off" else state.count - state.n_in_off_blocks
        n_rounds, place = divmod(number, len(state.sounds))
        if not rule.shuffle:
            return state.sounds[place]
        draws = Random(f"{self._seed} {rule.name} round {n_rounds}")
        return sorted(state.sounds, key=lambda _: draws.random())[place]

    def _volume(self, rule: CueRule, at_s: float) -> float | None:
        if not rule.volume:
            return None
        least, most = rule.volume
        state = self._states[rule.name]
        # A pause in the cues is no proof that the sleeper bears them, so it counts for little.
        longest_s = max(rule.longest_every_s or rule.every_s, AROUSED_WITHIN_S)
        cued_s = min(at_s - state.recent_s[-1], longest_s) if state.recent_s else 0.0
        return round(
            min(most, max(least, state.volume) + (most - least) * cued_s / VOLUME_RISE_S), 6
        )

    def _count(self, cue: Cue, at_s: float) -> None:
        rule, state = self._rules[cue.cue], self._states[cue.cue]
        state.count += 1
        state.n_in_off_blocks += cue.block == "off"
        state.next_s = at_s + rule.every_s
        if rule.longest_every_s:
            share = Random(f"{self._seed} {rule.name} interval {state.count}").random()
            state.next_s += share * (rule.longest_every_s - rule.every_s)
        if cue.volume is not None:
            state.volume = cue.volume
            reach_s = AROUSED_WITHIN_S + rule.lead_s + 5
            state.recent_s = [
                *(each_s for each_s in state.recent_s if each_s > at_s - reach_s),
                cue.at_s,
            ]

    def take_back(self, cue: Cue) -> None:
        """A dropped cue does not count towards `max`, and its sound goes to the next cue."""
        state = self._states[cue.cue]
        state.count -= 1
        state.n_in_off_blocks -= cue.block == "off"

    def catch_up(self, given: Sequence[Cue], saved_s: float) -> None:
        """A resumed night's log has every cue.

        Its state is from `saved_s`, and may have missed the last.
        """
        for name, state in self._states.items():
            own = [cue for cue in given if cue.cue == name]
            saved_volume = state.volume
            state.count = state.n_in_off_blocks = 0
            for cue in own:
                self._count(cue, cue.at_s)
            if (
                own and own[-1].at_s <= saved_s and saved_volume
            ):  # an arousal may have lowered it since
                state.volume = saved_volume
