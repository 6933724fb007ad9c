"""Drive a pipeline from a source."""

from collections.abc import Iterator
from dataclasses import replace

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_DURATION_S
from sleeprt.base.stages import EPOCH_S
from sleeprt.sources.source import Event, Source
from sleeprt.staging.cue_queue import CueQueue
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.steps import Step


def replay(source: Source, pipeline: Pipeline) -> Iterator[Step | None]:
    """Every step of a source. None marks each event, so that the caller gets a turn between epochs."""
    for event in source.events(pipeline.setup.groups, pipeline.due_in_s):
        for step in fed(source, pipeline, event):
            if not source.live and pipeline.next_epoch * EPOCH_S > MAX_DURATION_S:
                days = MAX_DURATION_S / 86_400
                raise InputError(f"{source.name} runs past {days:g} days. Check its times, or split it.")
            yield step
        yield None
    yield from pipeline.flush()


def fed(source: Source, pipeline: Pipeline, event: Event) -> Iterator[Step]:
    for interruption in source.interruptions():
        yield from pipeline.feed(interruption)
    yield from pipeline.feed(event)


def all_steps(source: Source, pipeline: Pipeline) -> list[Step]:
    """Every step of a recording, without the raw samples, to save memory."""
    cues = CueQueue(pipeline.cues)
    steps = [replace(cues.passed(step), raw=None) for step in replay(source, pipeline) if step]
    return [*steps, cues.passed(pipeline.settle())]
