"""The fast watch: what cannot wait for an epoch's end. It turns triggers off and times cues, but changes no stage."""

import heapq
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

from sleeprt.base.kinds import KINDS, MOTION, SignalKind, kind_of
from sleeprt.base.state import State, optional
from sleeprt.base.verdicts import Fault, LeadVerdict, Verdict
from sleeprt.channels.leads import Lead, Montage
from sleeprt.conditioning.fast import FastLead, Look
from sleeprt.conditioning.raw_epochs import Arrival, RawEpoch
from sleeprt.conditioning.slow_waves import PhaseForecast
from sleeprt.sources.source import FAIL_SAFE_S, Channel
from sleeprt.staging.cues import CuePlanner
from sleeprt.staging.steps import Alerts, Step
from sleeprt.staging.triggers import TriggerStates
from sleeprt.timeline.stamps import JUMP_S

_ONE_AROUSAL_S = 10.0  # signs closer together are of one arousal, as scorers count them
_PROVEN_S = 2.0  # an electrode that comes off can look like an arousal for up to this long


@dataclass
class _Watched:
    role: str  # empty for an accelerometer's axis
    lead: Lead
    kind: SignalKind
    fast: FastLead | None = None
    look: Look | None = None

    @property
    def name(self) -> str:
        return self.role or self.lead.label


class Watch:
    def __init__(
        self, montage: Montage, motion: Sequence[Lead], triggers: TriggerStates, cues: CuePlanner, *, for_arousals: bool
    ) -> None:
        self._triggers, self._cues, self._for_arousals = triggers, cues, for_arousals
        self._watched = [_Watched(role, lead, KINDS[lead.kind or kind_of(role)]) for role, lead in montage.items()]
        self._watched += [_Watched("", lead, MOTION) for lead in motion]
        self._forecasts: dict[str, PhaseForecast] = {}
        # Channels of other rates come in other blocks, so events wait in this heap until all have caught up.
        self._seen: list[tuple[float, int, int, _Watched | str, Look | tuple[float, float]]] = []
        self._order = count()
        self._trusted_roles: Collection[str] = ()
        self._sampled_until_s, self._last_sign_s = math.inf, -math.inf
        self._unproven: tuple[float, _Watched] | None = None  # an arousal's onset, and the lead that showed it
        self.is_silent = False  # samples have stopped, and none has come since
        self.alerts = Alerts()

    def follow(self, montage: Montage, trusted_roles: Collection[str]) -> None:
        """After an answer: the leads in use, and the roles among them that can give a stage."""
        self._trusted_roles = trusted_roles
        for at, watched in enumerate(self._watched):
            if watched.role and montage[watched.role] != watched.lead:
                self._watched[at] = _Watched(watched.role, montage[watched.role], watched.kind)
                self._forecasts = self._forecasts if at else {}
        self.alerts = self._alerts()

    def learn(self, raw: RawEpoch) -> None:
        """Update the slow-wave forecasts from an epoch that has been answered."""
        for rule in self._cues.phase_locked:
            if rule.name in self._forecasts and not raw.interim and self._triggers.is_holding(rule.trigger):
                self._forecasts[rule.name].learn(raw.trace(self._watched[0].lead)[0])

    def add(self, arrival: Arrival) -> Iterator[Step]:
        times_s, rate_hz = arrival.piece.times_s, arrival.piece.rate_hz
        for watched in self._watched:
            if (samples := arrival.samples_of(watched.lead)) is None:
                continue
            if watched.fast is None or watched.fast.rate_hz != rate_hz:
                watched.fast = FastLead(watched.kind, rate_hz, for_arousals=self._for_arousals)
            for look in watched.fast.add(samples, times_s):
                heapq.heappush(self._seen, (look.at_s, 0, next(self._order), watched, look))
            if watched is self._watched[0]:
                yield from self.before(times_s.item(0))
                self._sampled_until_s, self.is_silent = times_s.item(-1), False
                for rule in self._cues.phase_locked:
                    assert rule.phase_deg is not None
                    if rule.name not in self._forecasts or self._forecasts[rule.name].rate_hz != rate_hz:
                        self._forecasts[rule.name] = PhaseForecast(rate_hz, rule.phase_deg, rule.lead_s)
                    for wave in self._forecasts[rule.name].add(
                        samples, times_s, wanted=self._triggers.is_met(rule.trigger)
                    ):
                        heapq.heappush(self._seen, (wave[0] + 1 / rate_hz, 1, next(self._order), rule.name, wave))
        until_s = min(watched.fast.seen_until_s if watched.fast else -math.inf for watched in self._watched)
        while self._seen and self._seen[0][0] <= until_s:
            yield from self._act(*heapq.heappop(self._seen))

    def before(self, at_s: float) -> Iterator[Step]:
        """Turn triggers off if an outage precedes `at_s`, dated as in a live night so that a replay agrees."""
        silent_from_s = self._sampled_until_s
        # A beat or a rate has been held for its usual gap already, by the time that its samples end.
        patience_s = JUMP_S if self._watched[0].kind.hold_range_s else FAIL_SAFE_S
        if at_s - silent_from_s > patience_s:
            self._sampled_until_s, self.is_silent = math.inf, True
            if changes := self._triggers.interrupt("no signal", silent_from_s + patience_s):
                yield Step(changes[0].at_s, changes=changes)

    def _act(
        self, at_s: float, _: int, __: int, subject: _Watched | str, seen: Look | tuple[float, float]
    ) -> Iterator[Step]:
        if isinstance(subject, str):
            if planned := self._cues.at_wave(subject, seen[0], seen[-1], self._triggers):
                yield Step(at_s, planned=planned, triggers_on=self._triggers.on)
            return
        assert isinstance(seen, Look)
        has_changed, subject.look = seen.fault != (subject.look and subject.look.fault), seen
        alerts = None
        if has_changed and subject.role:
            alerts = self.alerts = self._alerts()
        changes, arousals_s = [], self._proven_arousals_s(at_s)
        if self.alerts.has_no_lead:
            changes = self._triggers.interrupt(f"no usable lead: {self.alerts.leads[0].verdict.text}", at_s)
        elif seen.rise > subject.kind.arousal_rise:
            if at_s - self._last_sign_s > _ONE_AROUSAL_S:
                self._unproven = (at_s, subject)
            self._last_sign_s, changes = at_s, self._triggers.arouse(at_s)
        planned = []
        if not (self._seen and self._seen[0][:2] == (at_s, 0)):  # this is the last lead's look at this time
            changes += self._triggers.calm(at_s)
            planned = self._cues.at_look(at_s, self._triggers)
        if alerts or changes or planned or arousals_s:
            on = self._triggers.on
            yield Step(at_s, changes=changes, triggers_on=on, alerts=alerts, arousals_s=arousals_s, planned=planned)

    def _proven_arousals_s(self, now_s: float) -> list[float]:
        if self._unproven is None:
            return []
        onset_s, watched = self._unproven
        is_off = bool(watched.look and watched.look.fault)
        if not is_off and now_s <= onset_s + _PROVEN_S:
            return []
        self._unproven = None
        return [] if is_off else [onset_s]

    def _alerts(self) -> Alerts:
        faults: list[tuple[_Watched, Fault]] = [
            (w, w.look.fault) for w in self._watched if w.role and w.look and w.look.fault
        ]
        off = [LeadVerdict(each.role, each.lead.label, Verdict("unusable", fault)) for each, fault in faults]
        return Alerts(off, bool(off) and set(self._trusted_roles) <= {lead.role for lead in off})

    def snapshot(self) -> State:
        """An unconfirmed arousal is not stored, since it changes no trigger."""
        seen: list[State] = []
        for at_s, _, _, subject, what in sorted(self._seen):
            if isinstance(subject, str):
                seen.append({"at_s": at_s, "cue": subject, "wave": what})
            elif isinstance(what, Look):
                in_use = any(subject is watched for watched in self._watched)
                seen.append({"at_s": at_s, "lead": subject.name, "in_use": in_use, "look": what.to_state()})
        return {
            "leads": {
                w.name: {"fast": w.fast.snapshot(), "look": w.look and w.look.to_state()}
                for w in self._watched
                if w.fast
            },
            "forecasts": {name: forecast.snapshot() for name, forecast in self._forecasts.items()},
            "seen": seen,
            "sound_roles": list(self._trusted_roles),
            "sampled_until_s": self._sampled_until_s,
            "last_sign_s": self._last_sign_s,
            "is_silent": self.is_silent,
        }

    def restore(self, state: State, channels: Sequence[Channel]) -> None:
        named = {watched.name: watched for watched in self._watched}
        for name in named.keys() & state["leads"].keys():
            watched, own = named[name], state["leads"][name]
            rate_hz = channels[watched.lead.column].rate_hz
            watched.fast = FastLead(watched.kind, rate_hz, for_arousals=self._for_arousals)
            watched.fast.restore(own["fast"])
            watched.look = optional(Look.from_state, own["look"])
        for rule in (rule for rule in self._cues.phase_locked if rule.name in state["forecasts"]):
            assert rule.phase_deg is not None
            rate_hz = channels[self._watched[0].lead.column].rate_hz
            self._forecasts[rule.name] = PhaseForecast(rate_hz, rule.phase_deg, rule.lead_s)
            self._forecasts[rule.name].restore(state["forecasts"][rule.name])
        for seen in state["seen"]:
            at_s, order = float(seen["at_s"]), next(self._order)
            if "cue" in seen:
                self._seen.append((at_s, 1, order, seen["cue"], (float(seen["wave"][0]), float(seen["wave"][1]))))
            elif subject := named.get(seen["lead"]):
                subject = subject if seen["in_use"] else replace(subject)
                self._seen.append((at_s, 0, order, subject, Look.from_state(seen["look"])))
        self._sampled_until_s, self._last_sign_s = float(state["sampled_until_s"]), float(state["last_sign_s"])
        self.is_silent = bool(state.get("is_silent"))
        self._trusted_roles = list(map(str, state["sound_roles"]))
        self.alerts = self._alerts()
