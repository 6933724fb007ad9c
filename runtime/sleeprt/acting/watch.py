"""The fast watch: what cannot wait for an epoch's end.

It turns triggers off and times cues, but changes no stage.
"""

import heapq
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sleeprt.acting.cues import CuePlanner
from sleeprt.acting.triggers import TriggerStates
from sleeprt.base.arrays import Floats
from sleeprt.base.limits import JUMP_S
from sleeprt.channels.leads import Lead, Montage
from sleeprt.conditioning.fast import FastLead, FastState, Look
from sleeprt.conditioning.raw_epochs import Arrival, RawEpoch
from sleeprt.conditioning.slow_waves import ForecastState, PhaseForecast, Wave
from sleeprt.sleep.kinds import KINDS, MOTION, SignalKind, kind_of
from sleeprt.sleep.results import Arousal, PlannedCue, TriggerChange
from sleeprt.sleep.verdicts import Alerts, LeadVerdict, Verdict
from sleeprt.sources.source import FAIL_SAFE_S

NO_USABLE_LEAD = "no usable lead"
_ONE_AROUSAL_S = 10.0  # signs closer together are of one arousal, as scorers count them
_PROVEN_S = 2.0  # an electrode that comes off can look like an arousal for up to this long

Found = Alerts | Arousal | PlannedCue | TriggerChange
Finding = tuple[float, Sequence[Found]]  # a time, and what was found then


class Seen(NamedTuple):
    """A look or a wave. They sort by time, with looks first."""

    at_s: float
    is_wave: bool
    order: int
    name: str  # of the lead, or of the cue's rule
    look: Look | None = None
    wave: Wave | None = None


@dataclass
class WatchedState:
    fast: FastState = field(default_factory=FastState)
    look: Look | None = None  # the last


@dataclass
class WatchState:
    leads: dict[str, WatchedState] = field(default_factory=dict)  # by role, or by an axis's label
    forecasts: dict[str, ForecastState] = field(default_factory=dict)  # by rule
    # Channels of other rates come in other blocks, so what was seen waits until all have caught up.
    waiting: list[Seen] = field(default_factory=list)  # a heap
    n_seen: int = 0
    trusted_roles: list[str] = field(default_factory=list)
    sampled_until_s: float = math.inf
    is_silent: bool = False  # samples have stopped, and none has come since
    last_sign_s: float = -math.inf  # of an arousal
    unproven: tuple[float, str] | None = None  # an arousal's onset, and the lead that showed it


@dataclass
class _Watched:
    role: str  # empty for an accelerometer's axis
    lead: Lead
    kind: SignalKind
    fast: FastLead | None = None


class Watch:
    def __init__(
        self,
        montage: Montage,
        motion: Sequence[Lead],
        triggers: TriggerStates,
        cues: CuePlanner,
        state: WatchState,
        *,
        for_arousals: bool,
    ) -> None:
        self._triggers = triggers
        self._cues = cues
        self._state = state
        self._for_arousals = for_arousals
        self._watched = {
            role: _Watched(role, lead, KINDS[lead.kind or kind_of(role)])
            for role, lead in montage.items()
        }
        self._main = next(iter(self._watched.values()))
        self._watched |= {lead.label: _Watched("", lead, MOTION) for lead in motion}
        self._forecasts: dict[str, PhaseForecast] = {}
        state.leads = {name: state.leads.get(name) or WatchedState() for name in self._watched}
        self.alerts = self._alerts()

    @property
    def is_silent(self) -> bool:
        return self._state.is_silent

    def follow(self, montage: Montage, trusted_roles: Collection[str]) -> None:
        """After an answer: the leads in use, and the roles among them that can give a stage."""
        self._state.trusted_roles = list(trusted_roles)
        for role, lead in montage.items():
            if lead != self._watched[role].lead:
                self._watched[role].lead = lead
                self._begin_afresh(role)
        self.alerts = self._alerts()

    def _begin_afresh(self, name: str) -> None:
        state = self._state
        self._watched[name].fast = None
        state.leads[name] = WatchedState()
        state.waiting = sorted(seen for seen in state.waiting if seen.is_wave or seen.name != name)
        if self._watched[name] is self._main:
            self._forecasts.clear()
            state.forecasts.clear()

    def learn(self, raw: RawEpoch) -> None:
        """Update the slow-wave forecasts from an epoch that has been answered."""
        for rule in self._cues.phase_locked:
            if rule.name in self._forecasts and self._triggers.is_holding(rule.trigger):
                self._forecasts[rule.name].learn(raw.trace(self._main.lead)[0])

    def add(self, arrival: Arrival) -> Iterator[Finding]:
        state = self._state
        times_s, rate_hz = arrival.piece.times_s, arrival.piece.rate_hz
        for name, watched in self._watched.items():
            samples = arrival.samples_of(watched.lead)
            if samples is None:
                continue
            if watched.fast and watched.fast.rate_hz != rate_hz:
                self._begin_afresh(name)
            if watched.fast is None:
                own = state.leads[name].fast
                watched.fast = FastLead(watched.kind, rate_hz, own, for_arousals=self._for_arousals)
            for look in watched.fast.add(samples, times_s):
                self._wait(look.at_s, name, look=look)
            if watched is self._main:
                yield from self.before(times_s.item(0))
                state.sampled_until_s = times_s.item(-1)
                state.is_silent = False
                self._forecast(samples, times_s, rate_hz)

        until_s = min(
            each.fast.seen_until_s if each.fast else -math.inf for each in self._watched.values()
        )
        while state.waiting and state.waiting[0].at_s <= until_s:
            seen = heapq.heappop(state.waiting)
            found: Sequence[Found] = ()
            if seen.look:
                found = self._act_on(seen.name, seen.look)
            elif seen.wave:
                found = [
                    PlannedCue(cue)
                    for cue in self._cues.at_wave(seen.name, seen.wave, self._triggers)
                ]
            if found:
                yield seen.at_s, found

    def _forecast(self, samples: Floats, times_s: Floats, rate_hz: float) -> None:
        for rule in self._cues.phase_locked:
            if rule.name not in self._forecasts:
                own = self._state.forecasts.setdefault(rule.name, ForecastState())
                self._forecasts[rule.name] = PhaseForecast(
                    rate_hz, rule.phase_deg or 0.0, rule.lead_s, own
                )
            is_wanted = self._triggers.is_met(rule.trigger)
            for wave in self._forecasts[rule.name].add(samples, times_s, wanted=is_wanted):
                self._wait(wave.seen_s + 1 / rate_hz, rule.name, wave=wave)

    def _wait(
        self, at_s: float, name: str, look: Look | None = None, wave: Wave | None = None
    ) -> None:
        self._state.n_seen += 1
        heapq.heappush(
            self._state.waiting, Seen(at_s, look is None, self._state.n_seen, name, look, wave)
        )

    def before(self, at_s: float) -> Iterator[Finding]:
        """Turn triggers off if an outage precedes `at_s`, dated as in a live night so that a replay
        agrees.
        """
        state = self._state
        silent_from_s = state.sampled_until_s
        # A beat or a rate has been held for its usual gap already, by the time that its samples
        # end.
        patience_s = JUMP_S if self._main.kind.hold_range_s else FAIL_SAFE_S
        if at_s - silent_from_s > patience_s:
            state.sampled_until_s = math.inf
            state.is_silent = True
            if changes := self._triggers.interrupt("no signal", silent_from_s + patience_s):
                yield changes[0].at_s, changes

    def _act_on(self, name: str, look: Look) -> list[Found]:
        state, watched = self._state, self._watched[name]
        found: list[Found] = []
        last = state.leads[name].look
        state.leads[name].look = look
        if watched.role and look.fault != (last and last.fault):
            self.alerts = self._alerts()
            found.append(self.alerts)
        if state.unproven:
            found += self._proven_arousal(*state.unproven, look.at_s)

        if self.alerts.has_no_lead:
            cause = f"{NO_USABLE_LEAD}: {self.alerts.leads[0].verdict.text}"
            found += self._triggers.interrupt(cause, look.at_s)
        elif look.rise > watched.kind.arousal_rise:
            if look.at_s - state.last_sign_s > _ONE_AROUSAL_S:
                state.unproven = (look.at_s, name)
                self._cues.at_arousal(look.at_s)
            state.last_sign_s = look.at_s
            found += self._triggers.arouse(look.at_s)

        following = state.waiting[0] if state.waiting else None
        if not (
            following and following.look and following.at_s == look.at_s
        ):  # every lead has had its look
            found += self._triggers.calm(look.at_s)
            found += map(PlannedCue, self._cues.at_look(look.at_s, self._triggers))
        return found

    def _proven_arousal(self, onset_s: float, name: str, now_s: float) -> list[Arousal]:
        look = self._state.leads[name].look
        has_come_off = look is not None and look.fault is not None
        if not has_come_off and now_s <= onset_s + _PROVEN_S:
            return []
        self._state.unproven = None
        return [] if has_come_off else [Arousal(onset_s)]

    def _alerts(self) -> Alerts:
        off = []
        for name, watched in self._watched.items():
            look = self._state.leads[name].look
            if watched.role and look and look.fault:
                off.append(
                    LeadVerdict(watched.role, watched.lead.label, Verdict("unusable", look.fault))
                )
        return Alerts(
            off, bool(off) and set(self._state.trusted_roles) <= {lead.role for lead in off}
        )
