"""The way of a sample, from a source's events to results."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from time import perf_counter
from typing import Any

import numpy as np

from sleeprt.arrays import Floats
from sleeprt.card import REM_RULES, Card, kind_of
from sleeprt.dsp.quality import OK, Verdict
from sleeprt.errors import InputError
from sleeprt.frontend import Frame, Frontend, condition_night
from sleeprt.intake import Intake, RawEpoch
from sleeprt.limits import MAX_DURATION_S, MAX_LOOKAHEAD_EPOCHS
from sleeprt.model import Model, backend_of, card_of
from sleeprt.montage import Montage
from sleeprt.results import Epoch
from sleeprt.revision import REM_REACH_EPOCHS, Reviser, answered
from sleeprt.sources.base import Channel, Event, Source
from sleeprt.stages import CLASS_NAMES, EPOCH_S

STEP_NAMES = ("timeline", "conditioning", "model", "revision")


@dataclass(frozen=True)
class Settings:
    """None takes the model's own default."""

    lookahead: int | None = None
    classes: int = 5
    rem_rule: str | None = None
    hop_s: float | None = None

    def __post_init__(self) -> None:
        if self.lookahead is not None and self.lookahead not in range(MAX_LOOKAHEAD_EPOCHS + 1):
            raise InputError(f"The look-ahead is {self.lookahead}; give 0 to {MAX_LOOKAHEAD_EPOCHS} epochs.")
        if self.classes not in CLASS_NAMES:
            raise InputError(f"There is no set of {self.classes} classes; give 5, 4 or 3.")
        if self.rem_rule not in (None, *REM_RULES):
            raise InputError(f"There is no REM rule {self.rem_rule!r}; give one of {', '.join(REM_RULES)}.")
        if self.hop_s is not None and not 0.1 <= self.hop_s < EPOCH_S:
            raise InputError(f"The hop is {self.hop_s} s; give at least 0.1 and less than 30.")

    def resolved(self, card: Card) -> "Settings":
        rem_rule = self.rem_rule or card.rem_rule
        usual = max(card.lookahead, 0 if rem_rule == "off" else REM_REACH_EPOCHS)
        return replace(self, rem_rule=rem_rule, lookahead=usual if self.lookahead is None else self.lookahead)


@dataclass(frozen=True)
class Step:
    """What one window gave. The last step of a night has only the remaining final answers."""

    results: list[Epoch]
    raw: RawEpoch | None = None
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    times_s: Sequence[float] = ()  # spent in each of STEP_NAMES


@dataclass(frozen=True)
class Snapshot:
    """A night between two epochs."""

    next_epoch: int
    revision: dict[str, Any]
    arrays: dict[str, Floats]


class Pipeline:
    def __init__(
        self,
        model: Model,
        channels: Sequence[Channel],
        montage: Montage,
        settings: Settings,
        *,
        start: datetime | None = None,
        origin_s: float | None = None,
        extra_columns: Iterable[int] = (),
        snapshot: Snapshot | None = None,
    ) -> None:
        self.model, self.start = model, start
        self.settings = settings = settings.resolved(card_of(model))
        self._conditioning = card_of(model).conditioning
        if self._conditioning.needs_future and settings.hop_s:
            raise InputError(f"{model.name} needs the whole night, so it has no interim answers. Leave out --hop.")
        self.next_epoch = snapshot.next_epoch if snapshot else 0
        self.intake = Intake(
            channels,
            montage,
            extra_columns=extra_columns,
            hop_s=settings.hop_s,
            first_epoch=self.next_epoch,
            origin_s=origin_s,
        )
        self._frontend = Frontend(self._conditioning)
        self._runner = backend_of(model).new_runner()
        self._reviser = Reviser(settings.lookahead or 0, settings.classes, settings.rem_rule or "off")
        self._whole_night: list[RawEpoch] = []
        # The first run allocates and tunes; better now than when the first answer is due.
        blank = self._frontend.process({}, remember=False)
        self._runner.step(blank.signal, blank.present, remember=False)
        if snapshot:
            self._frontend.restore(snapshot.arrays)
            self._runner.write_state(snapshot.arrays["state"])
            self._reviser.restore(snapshot.revision)

    def feed(self, event: Event) -> Iterator[Step]:
        return self._steps(self.intake.feed(event))

    def flush(self) -> Iterator[Step]:
        """The input has ended."""
        yield from self._steps(self.intake.flush())
        night, self._whole_night = self._whole_night, []
        if night:
            for raw, frame in zip(
                night, condition_night([raw.traces for raw in night], self._conditioning), strict=True
            ):
                yield self._answer(raw, frame, perf_counter(), perf_counter())

    def settle(self) -> Step:
        """Make the open answers final."""
        return Step(self._reviser.flush())

    def snapshot(self) -> Snapshot:
        arrays = self._frontend.snapshot() | {"state": self._runner.read_state()}
        return Snapshot(self.next_epoch, self._reviser.snapshot(), arrays)

    def _steps(self, raws: Iterator[RawEpoch]) -> Iterator[Step]:
        began_s = perf_counter()
        for raw in raws:
            if self._conditioning.needs_future:
                self._whole_night.append(raw)
                continue
            cut_s = perf_counter()
            yield self._answer(raw, self._frontend.process(raw.traces, remember=not raw.interim), began_s, cut_s)
            began_s = perf_counter()

    def _answer(self, raw: RawEpoch, frame: Frame, began_s: float, cut_s: float) -> Step:
        conditioned_s = perf_counter()
        quality, reason = self._quality(frame)
        if quality in ("unusable", "gap"):
            frame.present[:] = frame.signal[:] = 0  # the model still steps, so that its clock keeps time
        answers = self._runner.step(frame.signal, frame.present, remember=not raw.interim)
        if not math.isfinite(answers.probabilities.sum()):
            quality, reason = "unusable", "the model's output is not finite"
            answers = replace(answers, probabilities=answers.probabilities[:0])
            if not raw.interim:
                self._runner.write_state(np.zeros_like(self._runner.read_state()))
        inferred_s = perf_counter()

        onset_s = round(raw.end_s - EPOCH_S, 6)
        time = self.start and self.start + timedelta(seconds=onset_s)
        latency_ms = round(1000 * (inferred_s - began_s), 3)
        epoch = Epoch(raw.index, onset_s, time, None, None, False, quality, latency_ms, reason, raw.interim)
        if raw.interim:
            results = [answered(epoch, answers, 0, self.settings.classes)]
        else:
            results = self._reviser.add(epoch, answers)
            self.next_epoch = raw.index + 1
        times_s = (
            cut_s - began_s,
            conditioned_s - cut_s,
            inferred_s - conditioned_s,
            perf_counter() - inferred_s,
        )
        return Step(results, raw, frame.verdicts, times_s)

    def _quality(self, frame: Frame) -> tuple[str, str | None]:
        verdicts = {role: verdict for role, verdict in frame.verdicts.items() if role != "ecg"}
        faults = [f"{self.intake.montage[role].label}: {v.reason}" for role, v in verdicts.items() if v is not OK]
        if not faults:
            return "ok", None
        deciding = [verdict for role, verdict in verdicts.items() if kind_of(role) != "emg"]
        if all(verdict.quality == "gap" for verdict in deciding):
            return "gap", deciding[0].reason
        return "degraded" if any(verdict.usable for verdict in deciding) else "unusable", "; ".join(faults)


def replay(source: Source, pipeline: Pipeline) -> Iterator[Step | None]:
    """Every step of a source. None marks each event, so that the caller gets a turn between epochs."""
    for event in source.events(pipeline.intake.groups, pipeline.intake.due_in_s):
        pipeline.start = source.start
        for step in pipeline.feed(event):
            if not source.live and pipeline.next_epoch * EPOCH_S > MAX_DURATION_S:
                raise InputError(
                    f"{source.name} runs past {MAX_DURATION_S / 86_400:g} days. Check its times, or split it."
                )
            yield step
        yield None
    yield from pipeline.flush()


def all_results(source: Source, pipeline: Pipeline) -> list[Epoch]:
    results = [epoch for step in replay(source, pipeline) if step for epoch in step.results]
    return results + pipeline.settle().results
