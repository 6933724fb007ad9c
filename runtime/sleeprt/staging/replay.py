"""Drive a pipeline from a source."""

from collections.abc import Iterator
from itertools import groupby
from typing import cast

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_DURATION_S
from sleeprt.base.results import Epoch
from sleeprt.base.stages import EPOCH_S
from sleeprt.sources.source import Block, Event, Source
from sleeprt.staging.pipeline import Pipeline, Step


def replay(source: Source, pipeline: Pipeline, *, read_ahead: bool = False) -> Iterator[Step | None]:
    """Every step of a source. None marks each event, so that the caller gets a turn between epochs.

    To `read_ahead` is faster and gives no such turns. It is for a file whose open epoch nobody looks at.
    """

    def checked(steps: Iterator[Step]) -> Iterator[Step]:
        for step in steps:
            if not source.live and pipeline.next_epoch * EPOCH_S > MAX_DURATION_S:
                raise InputError(
                    f"{source.name} runs past {MAX_DURATION_S / 86_400:g} days. Check its times, or split it."
                )
            yield step

    def events() -> Iterator[Event]:
        for event in source.events(pipeline.intake.groups, pipeline.intake.due_in_s):
            pipeline.start = source.start
            yield event

    for are_blocks, run in groupby(events(), lambda event: read_ahead and isinstance(event, Block)):
        if are_blocks:
            yield from checked(pipeline.feed_ahead(cast(Iterator[Block], run)))
            continue
        for event in run:
            yield from checked(pipeline.feed(event))
            yield None
    yield from pipeline.flush()


def all_results(source: Source, pipeline: Pipeline) -> list[Epoch]:
    results = [epoch for step in replay(source, pipeline, read_ahead=True) if step for epoch in step.results]
    return results + pipeline.settle().results
