"""From a source's events to results: cut, condition, infer, revise, trigger."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import chain
from time import perf_counter

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.results import Epoch, TriggerChange, changed, with_heart_rate
from sleeprt.base.stages import EPOCH_S
from sleeprt.base.state import State, shaped
from sleeprt.channels.leads import Lead
from sleeprt.conditioning.conditioner import Conditioner, Frame
from sleeprt.conditioning.derived import heart_rate_bpm
from sleeprt.conditioning.fast import LOOK_S
from sleeprt.conditioning.raw_epochs import Arrival, Intake, RawEpoch
from sleeprt.conditioning.recordings import condition_night
from sleeprt.conditioning.units import UnitCheck
from sleeprt.models.loading import card_of
from sleeprt.sources.source import Event, Interruption, Silence
from sleeprt.staging.cues import CuePlanner
from sleeprt.staging.inference import Inference, Inferred
from sleeprt.staging.revision import Reviser, answered
from sleeprt.staging.steps import Setup, Snapshot, Step
from sleeprt.staging.triggers import TriggerStates
from sleeprt.staging.watch import Watch

log = logging.getLogger(__name__)

STEP_NAMES = ("timeline", "conditioning", "model", "revision")
Clock = Callable[[float], datetime | None]  # the time of day, so many seconds after the first sample


class Pipeline:
    """`build_pipeline` makes one."""

    def __init__(
        self,
        setup: Setup,
        intake: Intake,
        spares: Mapping[str, Sequence[Lead]],
        time_at: Clock,
        motion: Sequence[Lead],
        *,
        is_shown: bool,
    ) -> None:
        self.setup, self.intake, self._time_at = setup, intake, time_at
        self.next_epoch, self._is_of_heart = 0, card_of(setup.model).is_of_heart
        settings = setup.settings
        self._units = UnitCheck(setup.channels, setup.montage)
        self.conditioner = Conditioner(card_of(setup.model).conditioning, setup.montage, spares)
        self._model = Inference(setup.model, main_role_only=len(setup.montage) == 1, lookahead=settings.lookahead)
        self._reviser = Reviser(settings.lookahead or 0, settings.classes, settings.rem_rule or "off")
        self.triggers, self.cues, self._is_shown = TriggerStates(settings.triggers), CuePlanner(settings.cues), is_shown
        self._watch = Watch(setup.montage, motion, self.triggers, self.cues, for_arousals=settings.watches_arousals)
        self._watch.follow(setup.montage, self._staging_roles())

    def feed(self, event: Event) -> Iterator[Step]:
        if isinstance(event, Interruption):
            return self.interrupt(event.cause, event.stamp_s - (self.origin_s or 0.0))
        steps = self._steps(self.intake.feed(event))
        if isinstance(event, Silence) and self.origin_s is not None:
            return chain(steps, self._watch.before(event.stamp_s - self.origin_s))
        return steps

    def flush(self) -> Iterator[Step]:
        """The input has ended."""
        return self._steps(self.intake.flush())

    def _steps(self, raws: Iterable[RawEpoch | Arrival]) -> Iterator[Step]:
        began_s = perf_counter()
        for raw in raws:
            if isinstance(raw, Arrival):
                yield from self._watch.add(raw)
            else:
                yield from self._watch.before(raw.end_s)
                cut_s = perf_counter()
                frame = self.conditioner.process(raw)
                yield self._answer(raw, frame, (cut_s - began_s, perf_counter() - cut_s))
                self._units.add(raw)
                self._watch.learn(raw)
            began_s = perf_counter()

    def _answer(self, raw: RawEpoch, frame: Frame, spent_s: tuple[float, float]) -> Step:
        began_s = perf_counter()
        found = self._model.infer(frame, remember=not raw.interim)
        inferred_s = perf_counter()

        onset_s, latency_ms = round(raw.end_s - EPOCH_S, 6), round(1000 * (sum(spent_s) + inferred_s - began_s), 3)
        time = self._time_at(onset_s)
        epoch = Epoch(raw.index, onset_s, time, None, None, False, found.quality, latency_ms, found.reason, raw.interim)
        if self._is_of_heart:
            epoch = with_heart_rate(epoch, heart_rate_bpm(frame.signal[0]))
        if raw.interim:
            results = [answered(epoch, found.answers, 0, self.setup.settings.classes)]
        else:
            results, self.next_epoch = self._reviser.add(epoch, found.answers), raw.index + 1
            if self._model.keep_time(found):
                self._reviser.first_own_epoch = self.next_epoch
        montage, alerts = self.conditioner.montage, self._watch.alerts
        self._watch.follow(montage, found.trusted_roles or self._staging_roles())
        changes = self._trigger(found, raw.end_s)
        if on := self.triggers.on:
            results = [changed(result, triggers=list(on)) for result in results]
        times_s = (*spent_s, inferred_s - began_s, perf_counter() - inferred_s)
        new_alerts = None if self._watch.alerts == alerts else self._watch.alerts
        verdicts = [*found.verdicts, *self.conditioner.resting]
        return Step(raw.end_s, results, raw, montage, verdicts, changes, on, new_alerts, times_s=times_s)

    def _trigger(self, found: Inferred, end_s: float) -> list[TriggerChange]:
        if found.quality in ("unusable", "gap"):
            return self.triggers.interrupt(found.quality, end_s)
        if self._watch.is_silent:
            return self.triggers.interrupt("no signal", end_s)
        if not found.trusted_roles or self._watch.alerts.has_no_lead:
            return self.triggers.interrupt("signal in doubt", end_s)
        return self.triggers.answer(end_s, found.answers.probabilities[0].tolist())

    def _staging_roles(self) -> list[str]:
        return [role for role in card_of(self.setup.model).staging_roles if role in self.setup.montage]

    def interrupt(self, cause: str, at_s: float) -> Iterator[Step]:
        if changes := self.triggers.interrupt(cause, at_s):
            yield Step(changes[0].at_s, changes=changes)

    def settle(self) -> Step:
        """Make the open answers final, and turn the triggers off."""
        changes = self.triggers.interrupt("the end")
        return Step(self.triggers.now_s, self._reviser.flush(), changes=changes)

    def tick(self) -> Step:
        """The current state, for outputs that update between answers."""
        timeline, raw = self.intake.timelines[0], self.intake.open_epoch()
        return Step(timeline.next_s, raw=raw, montage=self.conditioner.montage, overdue=timeline.take_overdue())

    @property
    def origin_s(self) -> float | None:
        """Time zero on the source's clock."""
        return self.intake.timelines[0].origin_s

    def due_in_s(self) -> float:
        """How much more signal can come before anything is decided."""
        if any(self.cues.can_come(rule, self.triggers) for rule in self.cues.phase_locked):
            return 0.0
        is_watched = self._is_shown or any(self.triggers.is_met(each.name) for each in self.setup.settings.triggers)
        due_in_s = max(timeline.safe_to_buffer_s for timeline in self.intake.timelines)
        return min(due_in_s, LOOK_S) if is_watched else due_in_s

    def snapshot(self) -> Snapshot:
        arrays = self.conditioner.snapshot() | self._model.snapshot()
        return Snapshot(self.next_epoch, self._reviser.snapshot(), arrays, self.triggers.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        self.next_epoch = snapshot.next_epoch
        if snapshot.arrays:
            self.conditioner.restore(snapshot.arrays)
            self._watch.follow(self.conditioner.montage, self._staging_roles())
            self._model.restore(snapshot.arrays)
        self._reviser.restore(snapshot.revision)
        self.triggers.restore(snapshot.triggers)
        if not snapshot.arrays:
            self._reviser.first_own_epoch = self.next_epoch

    def snapshot_at_sample(self) -> State:
        """The whole state, even in mid-epoch, for channels of one rate. `snapshot` is for epoch boundaries only."""
        (columns,), (timeline,), epochs = self.setup.groups, self.intake.timelines, self.snapshot()
        return {
            **epochs.facts(),
            "arrays": epochs.arrays,
            "leads": {role: lead.label for role, lead in self.setup.montage.items()},
            "columns": columns,
            "timeline": timeline.snapshot(),
            "watch": self._watch.snapshot(),
            "cues": self.cues.snapshot(),
        }

    def restore_at_sample(self, state: State, *, is_same_model: bool) -> None:
        """A later release may choose other leads. A column that was not kept is missing from the open epoch."""
        (columns,), (timeline,) = self.setup.groups, self.intake.timelines
        leads = {role: lead.label for role, lead in self.setup.montage.items()}
        if leads != state["leads"]:
            log.warning("this night began on other leads; it continues with %s, and the model's state is reset", leads)
        is_same = is_same_model and leads == state["leads"]
        if is_same:
            shaped(state["arrays"]["state"], card_of(self.setup.model).state_size)
        self.restore(Snapshot.from_facts(state, state["arrays"] if is_same else {}))
        self._reviser.retime(self._time_at)
        kept = state["columns"]
        places = [kept.index(column) if column in kept else -1 for column in columns]

        def table_of(samples: Floats) -> Floats:
            return np.column_stack((shaped(samples, -1, len(kept)), np.full(len(samples), np.nan)))[:, places]

        timeline.restore(state["timeline"], table_of)
        self._watch.restore(state["watch"] | ({} if is_same else {"leads": {}, "seen": []}), self.setup.channels)
        self.cues.restore(state["cues"])
        if not 0 <= self._reviser.first_own_epoch <= self.next_epoch == timeline.epoch:
            raise ValueError("the parts are at different epochs")


class WholeNightPipeline(Pipeline):
    """For the published conditioning, which needs the future: every answer comes at the end."""

    _raws: Sequence[RawEpoch] = ()

    def feed(self, event: Event) -> Iterator[Step]:
        self._raws = [*self._raws, *(raw for raw in self.intake.feed(event) if isinstance(raw, RawEpoch))]
        return iter(())

    def flush(self) -> Iterator[Step]:
        raws, self._raws = [*self._raws, *(raw for raw in self.intake.flush() if isinstance(raw, RawEpoch))], ()
        frames = condition_night(raws, self.setup.montage, card_of(self.setup.model).conditioning)
        return (self._answer(raw, frame, (0.0, 0.0)) for raw, frame in zip(raws, frames, strict=True))
