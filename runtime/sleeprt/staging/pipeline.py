"""The way of a sample, from a source's events to results."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import zip_longest
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.card import NOT_OF_BRAIN
from sleeprt.base.errors import InputError
from sleeprt.base.results import Epoch, TriggerChange, changed
from sleeprt.base.stages import EPOCH_S, W
from sleeprt.channels.montage import Montage
from sleeprt.channels.spares import spare_leads
from sleeprt.conditioning.conditioner import Conditioner, Frame, condition_night
from sleeprt.conditioning.quality import Verdict
from sleeprt.conditioning.raw_epochs import Intake, RawEpoch, prepared_batches
from sleeprt.models.backend import Answers
from sleeprt.models.loading import Model, backend_of, card_of
from sleeprt.sources.source import Block, Channel, Event, Silence
from sleeprt.staging.lead_watch import LeadWatch
from sleeprt.staging.request import Settings
from sleeprt.staging.revision import Reviser, answered
from sleeprt.staging.triggers import Switchboard

STEP_NAMES = ("timeline", "conditioning", "model", "revision")
_MAYBE_AWAKE = 0.25
_UNSTAGED = ("unusable", "gap")


@dataclass(frozen=True)
class Step:
    """What one window gave. A step with no window has the night's last final answers, or a trigger's change."""

    results: list[Epoch]
    raw: RawEpoch | None = None
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    times_s: Sequence[float] = ()  # spent in each of STEP_NAMES
    changes: Sequence[TriggerChange] = ()
    triggers_on: Sequence[str] = ()


@dataclass(frozen=True)
class Snapshot:
    """A night between two epochs."""

    next_epoch: int
    revision: dict[str, Any]
    arrays: dict[str, Floats]
    triggers: dict[str, Any] = field(default_factory=dict)


class _Ready(NamedTuple):
    """An epoch as far as it goes without the model."""

    raw: RawEpoch
    frame: Frame
    quality: str
    reason: str | None
    noisy_labels: Sequence[str]  # of the leads with a burst


class Pipeline:
    def __init__(
        self,
        model: Model,
        channels: Sequence[Channel],
        montage: Montage,
        settings: Settings,
        *,
        named: Collection[str] = (),
        start: datetime | None = None,
        origin_s: float | None = None,
        extra_columns: Iterable[int] = (),
        snapshot: Snapshot | None = None,
    ) -> None:
        """The roles in `named` are the user's choice, and get no spare."""
        self.model, self.montage, self.start = model, montage, start
        self.settings = settings = settings.resolved(card_of(model))
        self._conditioning = card_of(model).conditioning
        if self._conditioning.needs_future and settings.hop_s:
            raise InputError(f"{model.name} needs the whole night, so it has no interim answers. Leave out --hop.")
        self.next_epoch = snapshot.next_epoch if snapshot else 0
        spares = {} if self._conditioning.needs_future else spare_leads(channels, montage, self._conditioning, named)
        leads = [*montage.values(), *(lead for others in spares.values() for lead in others)]
        self.staged_columns = {column for lead in leads for column, _ in lead.terms}
        self.intake = Intake(
            channels,
            montage,
            extra_columns=[*self.staged_columns, *extra_columns],
            hop_s=settings.hop_s,
            first_epoch=self.next_epoch,
            origin_s=origin_s,
        )
        self._conditioner = Conditioner(self._conditioning)
        self._leads = LeadWatch(self.intake, self._conditioner, channels, spares)
        self._switchboard = Switchboard(settings.triggers)
        self._was_asleep = False
        self._runner = backend_of(model).new_runner(main_role_only=len(montage) == 1, lookahead=settings.lookahead)
        self._reviser = Reviser(settings.lookahead or 0, settings.classes, settings.rem_rule or "off")
        self._whole_night: list[RawEpoch] = []
        # The first run allocates and tunes; better now than when the first answer is due.
        blank = self._conditioner.process({}, remember=False)
        of_blank = self._runner.step(blank.signal, blank.present, remember=False)
        self._of_no_signal = of_blank if card_of(model).window_epochs == 1 else None  # no memory, so always the same
        if snapshot and snapshot.arrays:
            self._conditioner.restore(snapshot.arrays)
            self._leads.restore(snapshot.arrays)
            self._runner.write_state(snapshot.arrays["state"])
            self._was_asleep = bool(snapshot.arrays.get("was_asleep", False))
        if snapshot:
            self._reviser.restore(snapshot.revision)
            self._switchboard.restore(snapshot.triggers)
            self._switchboard.interrupt("restart")

    def feed(self, event: Event) -> Iterator[Step]:
        yield from self._steps(self.intake.feed(event))
        if isinstance(event, Silence) and (origin_s := self.intake.timelines[0].origin_s) is not None:
            changes = self._switchboard.interrupt("no signal", event.stamp_s - origin_s)
            yield from [Step([], changes=changes)] if changes else []

    def feed_ahead(self, blocks: Iterable[Block]) -> Iterator[Step]:
        """As `feed` on each block, but faster. `intake`, and the model's state, run some epochs ahead of the steps."""
        raws = (raw for block in blocks for raw in self.intake.feed(block))
        if self._conditioning.needs_future:
            yield from self._steps(raws)
            return
        began_s = perf_counter()
        for batch in prepared_batches(raws, self._conditioner):
            montage, inputs = dict(self.intake.montage), []
            for raw in batch:
                if self.intake.montage != montage:  # a spare has taken over since the epoch was cut
                    raw.traces.update(self.intake.traces(raw.windows))
                inputs.append(self._conditioned(raw))
            at_once = None
            if len(batch) > 1 and not self.settings.hop_s:
                at_once = self._runner.steps([i.frame.signal for i in inputs], [i.frame.present for i in inputs])
            share_s = (perf_counter() - began_s) / len(batch)
            for ready, answers in zip_longest(inputs, at_once or ()):
                yield self._answer(ready, (0.0, share_s), answers)
            began_s = perf_counter()

    def flush(self) -> Iterator[Step]:
        """The input has ended."""
        yield from self._steps(self.intake.flush())
        night, self._whole_night = self._whole_night, []
        if night:
            for raw, frame in zip(
                night, condition_night([raw.traces for raw in night], self._conditioning), strict=True
            ):
                yield self._answer(self._judged(raw, frame), (0.0, 0.0))

    def settle(self) -> Step:
        """Make the open answers final, and turn the triggers off."""
        return Step(self._reviser.flush(), changes=self._switchboard.interrupt("the end"))

    def snapshot(self) -> Snapshot:
        arrays = self._conditioner.snapshot() | self._leads.snapshot()
        arrays |= {"state": self._runner.read_state(), "was_asleep": np.array(self._was_asleep, float)}
        return Snapshot(self.next_epoch, self._reviser.snapshot(), arrays, self._switchboard.snapshot())

    def _steps(self, raws: Iterable[RawEpoch]) -> Iterator[Step]:
        if self._conditioning.needs_future:
            self._whole_night += raws
            return
        began_s = perf_counter()
        for raw in raws:
            cut_s = perf_counter()
            yield self._answer(self._conditioned(raw), (cut_s - began_s, perf_counter() - cut_s))
            began_s = perf_counter()

    def _conditioned(self, raw: RawEpoch) -> _Ready:
        self._leads.replace_failed(raw)
        return self._judged(raw, self._conditioner.process(raw.traces, remember=not raw.interim))

    def _judged(self, raw: RawEpoch, frame: Frame) -> _Ready:
        quality, reason = self._leads.quality(raw, frame.verdicts)
        if quality in _UNSTAGED:
            frame.present[:] = frame.signal[:] = 0  # a model with memory still steps, so that its clock keeps time
        noisy = [self.intake.montage[role].label for role, verdict in frame.verdicts.items() if verdict.burst]
        return _Ready(raw, frame, quality, reason, noisy)

    def _answer(self, ready: _Ready, spent_s: tuple[float, float], answers: Answers | None = None) -> Step:
        began_s = perf_counter()
        raw, frame, quality, reason, _ = ready
        if quality in _UNSTAGED:
            answers = answers or self._of_no_signal
        answers = answers or self._runner.step(frame.signal, frame.present, remember=not raw.interim)
        if not math.isfinite(sum(answers.probabilities.ravel().tolist())):
            quality, reason = "unusable", "the model's output is not finite"
            answers = replace(answers, probabilities=answers.probabilities[:0])
            if not raw.interim:
                self._runner.write_state(np.zeros_like(self._runner.read_state()))
        staged = quality not in _UNSTAGED
        if staged and (burst := self._woken_by_burst(ready, answers)):
            quality, reason = "degraded", "; ".join(filter(None, (reason, burst)))
        inferred_s = perf_counter()

        onset_s = round(raw.end_s - EPOCH_S, 6)
        time = self.start and self.start + timedelta(seconds=onset_s)
        latency_ms = round(1000 * (sum(spent_s) + inferred_s - began_s), 3)
        epoch = Epoch(raw.index, onset_s, time, None, None, False, quality, latency_ms, reason, raw.interim)
        if raw.interim:
            results = [answered(epoch, answers, 0, self.settings.classes)]
        else:
            results = self._reviser.add(epoch, answers)
            self.next_epoch = raw.index + 1
        changes: list[TriggerChange] = []
        if self.settings.triggers:
            board = self._switchboard
            of_brain = (verdict for role, verdict in frame.verdicts.items() if role not in NOT_OF_BRAIN)
            if staged and any(verdict.usable and not verdict.in_doubt for verdict in of_brain):
                changes = board.answer(raw.end_s, answers.probabilities[0].tolist())
            else:
                changes = board.interrupt("signal in doubt" if staged else quality, raw.end_s)
            results = [changed(result, triggers=board.on) for result in results]
        times_s = (*spent_s, inferred_s - began_s, perf_counter() - inferred_s)
        return Step(results, raw, frame.verdicts, times_s, changes, self._switchboard.on)

    def _woken_by_burst(self, ready: _Ready, answers: Answers) -> str | None:
        """A burst of noise looks like waking up, and only the next epochs can tell which it was."""
        awake = answers.probabilities[0, W]
        if ready.noisy_labels and self._was_asleep and awake > _MAYBE_AWAKE:
            return f"{ready.noisy_labels[0]}: a burst of noise or movement"
        if not ready.raw.interim:
            self._was_asleep = bool(awake < 0.5)
        return None
