"""The reference answers against which the C library is checked."""

from collections.abc import Mapping
from itertools import chain

from sleeprt.base.results import Epoch
from sleeprt.models.loading import Model
from sleeprt.sources.source import Source
from sleeprt.staging.building import build_pipeline
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.request import Settings


def first_answers(model: Model, source: Source, named: Mapping[str, str]) -> list[Epoch]:
    choice = Chooser(model, named).choose(source.channels)
    pipeline = build_pipeline(choice, source.channels, Settings(lookahead=0, rem_rule="off"))
    steps = chain.from_iterable(map(pipeline.feed, source.events(pipeline.setup.groups)))
    return [epoch for step in (*steps, *pipeline.flush()) for epoch in step.results]
