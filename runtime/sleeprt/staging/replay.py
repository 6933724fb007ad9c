"""Drive a pipeline from a source."""

from collections.abc import Callable, Collection, Iterator, Mapping

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_DURATION_S
from sleeprt.models.loading import Model
from sleeprt.sleep.results import Cue, CueOutcome, Epoch, PlannedCue, TriggerChange
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.source import Input, Source
from sleeprt.staging.events import Event, Signal, Step, of_type
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.request import Settings


def replay(source: Source, pipeline: Pipeline) -> Iterator[Step | None]:
    """Every step of a source.

    None follows each input, so that the caller gets a turn between epochs.
    """
    for given in source.events(pipeline.setup.groups, pipeline.due_in_s):
        for step in fed(source, pipeline, given):
            if not source.live and pipeline.next_epoch * EPOCH_S > MAX_DURATION_S:
                days = MAX_DURATION_S / 86_400
                raise InputError(
                    f"{source.name} runs past {days:g} days. Check its times, or split it."
                )
            yield step
        yield None
    yield from pipeline.flush()


def fed(source: Source, pipeline: Pipeline, given: Input) -> Iterator[Step]:
    for interruption in source.interruptions():
        yield from pipeline.feed(interruption)
    if given is not None:
        yield from pipeline.feed(given)


def all_events(source: Source, pipeline: Pipeline) -> list[Event]:
    """Of a whole recording, without the samples."""
    cues = CueQueue(pipeline)
    events: list[Event] = []
    for step in filter(None, replay(source, pipeline)):
        events += [event for event in step.events if not isinstance(event, Signal)]
        events += cues.outcomes(step)
    last = pipeline.settle()
    return [*events, *last.events, *cues.outcomes(last)]


def first_answers(model: Model, source: Source, named: Mapping[str, str]) -> list[Epoch]:
    """The reference against which the C library is checked."""
    choice = Chooser(model, named).choose(source.channels)
    pipeline = Pipeline(choice, source.channels, Settings(lookahead=0, rem_rule="off"))
    return of_type(Epoch, all_events(source, pipeline))


class CueQueue:
    """Holds planned cues until the recording reaches them.

    A cue is given unless its trigger goes off first.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._waiting: list[Cue] = []

    def outcomes(self, step: Step) -> list[CueOutcome]:
        """Of the cues that this step makes due, or drops."""
        planner = self._pipeline.cues
        outcomes = self._due(step.at_s)
        for change in of_type(TriggerChange, step.events):
            if not change.on:
                outcomes += self._drop(planner.rules_of(change.trigger), change.cause)
        if planner.is_paused:
            outcomes += self._drop(planner.rules_of(None), "paused")
        for planned in of_type(PlannedCue, step.events):
            outcomes += self._add(planned.cue)
        for outcome in outcomes:
            if outcome.dropped:
                planner.take_back(outcome.cue)
        return outcomes

    def _add(self, cue: Cue) -> list[CueOutcome]:
        self._waiting.append(cue)
        return []

    def _due(self, now_s: float) -> list[CueOutcome]:
        return [CueOutcome(cue) for cue in self._take(lambda cue: cue.at_s <= now_s)]

    def _drop(self, names: Collection[str], cause: str) -> list[CueOutcome]:
        return [CueOutcome(cue, dropped=cause) for cue in self._take(lambda cue: cue.cue in names)]

    def _take(self, is_meant: Callable[[Cue], bool]) -> list[Cue]:
        taken = list(filter(is_meant, self._waiting))
        self._waiting = [cue for cue in self._waiting if cue not in taken]
        return taken
