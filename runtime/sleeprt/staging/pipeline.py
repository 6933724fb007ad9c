"""From a source's blocks to a night's events: cut, condition, infer, revise, trigger."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from time import perf_counter

from sleeprt.acting.cues import CuePlanner
from sleeprt.acting.triggers import TriggerStates
from sleeprt.acting.watch import Finding, Watch, WatchState
from sleeprt.base.errors import InputError
from sleeprt.base.state import copied
from sleeprt.channels.motion import motion_leads
from sleeprt.channels.spares import spare_leads
from sleeprt.conditioning.conditioner import Conditioner, Frame
from sleeprt.conditioning.derived import heart_rate_bpm
from sleeprt.conditioning.fast import LOOK_S
from sleeprt.conditioning.raw_epochs import Arrival, EpochCutter, RawEpoch, columns_of
from sleeprt.conditioning.recordings import condition_night
from sleeprt.conditioning.units import UnitCheck
from sleeprt.models.loading import card_of
from sleeprt.sleep.card import Card
from sleeprt.sleep.kinds import KINDS, kind_of
from sleeprt.sleep.results import Epoch, TriggerChange, changed, with_heart_rate
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sleep.verdicts import Verdicts
from sleeprt.sources.source import Channel, Input, Interruption, Silence
from sleeprt.staging.events import Event, Setup, Signal, Step, Tick
from sleeprt.staging.inference import Inference, Inferred
from sleeprt.staging.model_choice import Choice
from sleeprt.staging.request import Settings
from sleeprt.staging.revision import Reviser, answered
from sleeprt.staging.state import PipelineState

STEP_NAMES = ("timeline", "conditioning", "model", "revision")
THE_END = "the end"
Clock = Callable[
    [float], datetime | None
]  # the time of day, so many seconds after the first sample


class Pipeline:
    def __init__(
        self,
        choice: Choice,
        channels: list[Channel],
        settings: Settings,
        state: PipelineState | None = None,
        *,
        time_at: Clock = lambda _: None,
        origin_s: float | None = None,
        extra_columns: Iterable[int] = (),
        is_shown: bool = False,
    ) -> None:
        """The fast watch runs only if there are triggers, or the night `is_shown` as it goes."""
        self._card = card = card_of(choice.model)
        self._time_at = time_at
        self._is_shown = is_shown
        settings = settings.resolved(card)
        _refuse_what_the_model_cannot(card, settings)
        state = state or PipelineState()

        self._motion = motion_leads(channels) if settings.watches_arousals else []
        spares = {}
        if not card.conditioning.needs_future:
            spares = spare_leads(channels, choice.montage, card.conditioning, choice.named)
        leads = [
            *choice.montage.values(),
            *self._motion,
            *(lead for each in spares.values() for lead in each),
        ]
        self._cutter = EpochCutter(
            channels,
            [*columns_of(leads), *extra_columns],
            state.timelines,
            first_epoch=state.next_epoch,
            origin_s=origin_s,
            hop_s=settings.hop_s,
            with_arrivals=is_shown or bool(settings.triggers),
        )
        if (
            not 0
            <= state.revision.first_own_epoch
            <= state.next_epoch
            == self._cutter.timelines[0].state.epoch
        ):
            raise ValueError("the parts are at different epochs")
        self.setup = Setup(
            choice.model, settings, channels, choice.montage, spares, self._cutter.groups
        )
        self._units = UnitCheck(channels, choice.montage)
        self._whole_night: list[RawEpoch] = []  # for a model that needs the future
        self._make_parts(state)

    def _make_parts(self, state: PipelineState) -> None:
        setup, settings = self.setup, self.setup.settings
        self._state = state
        self.conditioner = Conditioner(
            self._card.conditioning, setup.montage, setup.spares, state.conditioner
        )
        is_alone = len(setup.montage) == 1
        self._model = Inference(
            setup.model, state.model, main_role_only=is_alone, lookahead=settings.lookahead
        )
        self._reviser = Reviser(
            settings.lookahead or 0, settings.classes, settings.rem_rule or "off", state.revision
        )
        self.triggers = TriggerStates(settings.triggers, state.triggers)
        self.cues = CuePlanner(settings.cues, settings.seed, state.cues)
        state.watch.trusted_roles = state.watch.trusted_roles or self._staging_roles()
        self._watch = Watch(
            self.conditioner.montage,
            self._motion,
            self.triggers,
            self.cues,
            state.watch,
            for_arousals=settings.watches_arousals,
        )

    @property
    def next_epoch(self) -> int:
        return self._state.next_epoch

    @property
    def origin_s(self) -> float | None:
        """Time zero on the source's clock."""
        return self._cutter.origin_s

    def state(self, *, with_open_epoch: bool) -> PipelineState:
        """A copy. With the open epoch, it holds only until the next samples come."""
        self._model.update_state()
        if with_open_epoch:
            return copied(
                replace(self._state, timelines=[each.state for each in self._cutter.timelines])
            )
        return copied(replace(self._state, timelines=[], watch=WatchState()))

    def feed(self, given: Input) -> Iterator[Step]:
        if isinstance(given, Interruption):
            yield from self.interrupt(given.cause, given.stamp_s - (self.origin_s or 0.0))
        elif self._card.conditioning.needs_future:
            self._whole_night += [
                raw for raw in self._cutter.feed(given) if isinstance(raw, RawEpoch)
            ]
        else:
            yield from self._steps(self._cutter.feed(given))
            if isinstance(given, Silence) and self.origin_s is not None:
                yield from self._watched(self._watch.before(given.stamp_s - self.origin_s))

    def flush(self) -> Iterator[Step]:
        """The input has ended. A model with the published conditioning gives every answer now."""
        if not self._card.conditioning.needs_future:
            yield from self._steps(self._cutter.flush())
            return
        raws = [
            *self._whole_night,
            *(raw for raw in self._cutter.flush() if isinstance(raw, RawEpoch)),
        ]
        frames = condition_night(raws, self.setup.montage, self._card.conditioning)
        for raw, frame in zip(raws, frames, strict=True):
            yield self._answer(raw, frame, 0.0, 0.0)

    def _steps(self, cut: Iterable[RawEpoch | Arrival]) -> Iterator[Step]:
        began_s = perf_counter()
        for raw in cut:
            if isinstance(raw, Arrival):
                yield from self._watched(self._watch.add(raw))
            else:
                yield from self._watched(self._watch.before(raw.end_s))
                cut_s = perf_counter()
                frame = self.conditioner.process(raw)
                yield self._answer(raw, frame, cut_s - began_s, perf_counter() - cut_s)
                if not raw.interim:  # after the answer, which need not wait for these
                    self._units.add(raw)
                    self._watch.learn(raw)
            began_s = perf_counter()

    def _watched(self, findings: Iterable[Finding]) -> Iterator[Step]:
        for at_s, events in findings:
            yield Step(at_s, events, self.triggers.on)

    def _answer(self, raw: RawEpoch, frame: Frame, cutting_s: float, conditioning_s: float) -> Step:
        began_s = perf_counter()
        found = self._model.infer_interim(frame) if raw.interim else self._model.infer(frame)
        model_s = perf_counter() - began_s

        onset_s = round(raw.end_s - EPOCH_S, 6)
        epoch = Epoch(
            index=raw.index,
            onset_s=onset_s,
            time=self._time_at(onset_s),
            stage=None,
            probabilities=None,
            final=False,
            quality=found.quality,
            latency_ms=round(1000 * (cutting_s + conditioning_s + model_s), 3),
            reason=found.reason,
            interim=raw.interim,
        )
        if self._card.is_of_heart:
            epoch = with_heart_rate(epoch, heart_rate_bpm(frame.signal[0]))
        results = self._revised(epoch, found)

        montage = self.conditioner.montage
        alerts = self._watch.alerts
        self._watch.follow(montage, found.trusted_roles or self._staging_roles())
        changes = self._trigger(found, raw)
        if on := self.triggers.on:
            results = [changed(result, triggers=list(on)) for result in results]

        verdicts = Verdicts(raw.index, [*found.verdicts, *self.conditioner.resting], raw.interim)
        events: list[Event] = [*results, *changes, verdicts]
        if self._watch.alerts != alerts:
            events.append(self._watch.alerts)
        if not raw.interim:
            spent_s = (cutting_s, conditioning_s, model_s, perf_counter() - began_s - model_s)
            events.append(Signal(raw, montage, spent_s))
        return Step(raw.end_s, events, on)

    def _revised(self, epoch: Epoch, found: Inferred) -> list[Epoch]:
        if epoch.interim:
            return [answered(epoch, found.answers, 0, self.setup.settings.classes)]
        results = self._reviser.add(epoch, found.answers)
        self._state.next_epoch = epoch.index + 1
        if self._model.keep_time(found):
            self._state.revision.first_own_epoch = self.next_epoch
        return results

    def _trigger(self, found: Inferred, raw: RawEpoch) -> list[TriggerChange]:
        if found.quality in ("unusable", "gap"):
            return self.triggers.interrupt(found.quality, raw.end_s)
        probabilities = found.answers.probabilities[0].tolist()
        if found.trusted_roles and not raw.interim:
            self.triggers.count_epoch(raw.end_s, probabilities)
        if self._watch.is_silent:
            return self.triggers.interrupt("no signal", raw.end_s)
        if not found.trusted_roles or self._watch.alerts.has_no_lead:
            return self.triggers.interrupt("signal in doubt", raw.end_s)
        return self.triggers.answer(raw.end_s, probabilities)

    def _staging_roles(self) -> list[str]:
        return [role for role in self._card.staging_roles if role in self.setup.montage]

    def interrupt(self, cause: str, at_s: float) -> Iterator[Step]:
        if changes := self.triggers.interrupt(cause, at_s):
            yield Step(changes[0].at_s, changes)

    def settle(self) -> Step:
        """Make the open answers final, and turn the triggers off."""
        changes = self.triggers.interrupt(THE_END)
        return Step(self.triggers.now_s, [*self._reviser.flush(), *changes])

    def tick(self) -> Tick:
        return Tick(
            self._cutter.open_epoch(),
            self.conditioner.montage,
            self._cutter.timelines[0].take_overdue(),
        )

    def due_in_s(self) -> float:
        """How much more signal can come before anything is decided."""
        if any(self.cues.can_come(rule, self.triggers) for rule in self.cues.phase_locked):
            return 0.0
        due_in_s = max(timeline.due_in_s for timeline in self._cutter.timelines)
        if self._is_shown or any(
            self.triggers.is_met(each.name) for each in self.setup.settings.triggers
        ):
            return min(due_in_s, LOOK_S)
        return due_in_s


def _refuse_what_the_model_cannot(card: Card, settings: Settings) -> None:
    if card.conditioning.needs_future and (settings.hop_s or settings.watches_arousals):
        raise InputError(
            f"{card.name} needs the whole night, so it has no interim answers, cues or arousals. "
            "Leave those out."
        )
    has_eeg = KINDS[kind_of(card.conditioning.roles[0])].check == "brain"
    if not has_eeg and any(rule.phase_deg is not None for rule in settings.cues):
        raise InputError(
            f"A cue's phase is that of the EEG's slow waves, and {card.name} has no EEG. "
            "Leave phase out."
        )
