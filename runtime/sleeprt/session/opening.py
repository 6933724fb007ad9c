"""Open a night's source, its pipeline, and what gives its cues."""

import logging
import secrets
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

from sleeprt.channels.named import parse_roles
from sleeprt.models.loading import backend_of, card_of
from sleeprt.nights.folder import RunFolder
from sleeprt.session.plan import Plan
from sleeprt.session.resuming import kept_channels, kept_settings, refuse_an_ended_night
from sleeprt.sources.files.opening import open_recording
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.live.liblsl import load_pylsl
from sleeprt.sources.live.lsl import LslSource
from sleeprt.sources.source import Source, is_live
from sleeprt.sources.streams import Ranker
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline

if TYPE_CHECKING:
    from sleeprt.outputs.audio import Speaker
    from sleeprt.outputs.serial_ports import SerialPorts

log = logging.getLogger(__name__)


def open_pipeline(
    plan: Plan, folder: RunFolder | None, speaker: "Speaker | None", stack: ExitStack
) -> tuple[Source, Pipeline]:
    request = plan.request
    named = parse_roles(request.channels)
    chooser = Chooser(request.model, named, request.backend)
    settings = request.settings
    if is_live(plan.source):
        chooser.refuse_offline_models()
        settings = replace(settings, seed=secrets.randbits(32))
    if speaker:
        settings = replace(
            settings, cues=tuple(rule.covering(speaker.latency_s) for rule in settings.cues)
        )

    earlier = folder.settings if folder else None
    saved = folder.read_checkpoint() if folder else None
    if folder and saved:
        refuse_an_ended_night(folder, saved)  # now, and not only once the device is there
    origin = earlier["source"] if earlier else None
    source = open_source(
        plan.source, request.rate_hz, chooser.rank, plan.wait_s, stack, origin, named
    )
    if (
        folder
        and earlier
        and isinstance(source, LiveSource)
        and earlier["source"]["kind"] == source.kind
    ):
        source.keep_order(earlier["labels"])
        if saved:
            refuse_an_ended_night(folder, saved)
            source.continue_clock(saved.clock)

    choice = chooser.choose_for(source)
    if earlier:
        settings = kept_settings(settings, earlier, choice.model)
        if not choice.named and (kept := kept_channels(earlier, choice, source)):
            choice = Chooser(choice.model, kept).choose(source.channels)
    if saved and saved.model_sha256 != choice.model.sha256:
        saved.pipeline.forget_model()
    is_all_recorded = source.live and (plan.record or plan.resume)
    pipeline = Pipeline(
        choice,
        source.channels,
        settings,
        saved.pipeline if saved and source.live else None,
        time_at=source.time_at,
        origin_s=source.origin_s,
        extra_columns=range(len(source.channels)) if is_all_recorded else (),
        is_shown=plan.serve is not None,
    )
    pipeline.triggers.interrupt("restart")

    card = card_of(choice.model)
    leads = (
        f"{role}={lead.label!r} ({source.channels[lead.column].rate_hz:.5g} Hz)"
        for role, lead in choice.montage.items()
    )
    log.info("%s: %s", source.name, ", ".join(leads))
    backend = backend_of(choice.model).name
    log.info(
        "model %s (%s, %s), look-ahead %d",
        card.name,
        card.precision,
        backend,
        pipeline.setup.settings.lookahead,
    )
    settings.say_fewer_classes(card)
    if card.notice:
        log.info("%s", card.notice)
    return source, pipeline


def open_source(
    spec: str,
    rate_hz: float | None,
    rank: Ranker,
    wait_s: float,
    stack: ExitStack,
    earlier: Mapping[str, Any] | None = None,
    named: Mapping[str, str] | None = None,
) -> Source:
    """`earlier` describes the source that a resumed night had."""
    kind, _, wanted = spec.partition(":")
    source: Source
    if not is_live(spec):
        source = open_recording(spec, rate_hz=rate_hz, rank=rank, named=named)
        log.info("%s", source.description())
    elif kind.lower() == "brainflow":
        from sleeprt.sources.live.board import BoardSource

        source = BoardSource(wanted, rate_hz, wait_s, rank)
    elif kind.lower() == "stdin":
        from sleeprt.sources.live.stdin import StdinSource

        source = StdinSource(wanted, rate_hz)
    else:
        was_lsl = earlier and earlier["kind"] == "lsl"
        source = LslSource(wanted, rate_hz, rank, wait_s, earlier if was_lsl else None, named)
    return stack.enter_context(closing(source))


def open_speaker(plan: Plan, stack: ExitStack) -> "Speaker | None":
    rules = plan.request.settings.cues
    if not (plan.gives_cues and any(rule.sound for rule in rules)):
        return None
    from sleeprt.outputs.audio import Speaker

    return stack.enter_context(closing(Speaker(rules)))


def open_serial_ports(plan: Plan, stack: ExitStack) -> "SerialPorts | None":
    rules = plan.request.settings.cues
    if not (plan.gives_cues and any(rule.serial for rule in rules)):
        return None
    from sleeprt.outputs.serial_ports import SerialPorts

    return stack.enter_context(closing(SerialPorts(rules)))


def lsl_origin(
    source: Source, pipeline: Pipeline, now_s: Callable[[], float]
) -> Callable[[], float]:
    """The timestamp of the first sample: on an LSL sender's clock, or else on this machine's."""
    if isinstance(source, LslSource):
        return lambda: (pipeline.origin_s or 0.0) - source.clock.offset_s
    clock = load_pylsl().local_clock

    def origin_s() -> float:
        return float(clock() - now_s())

    return origin_s if source.live else cache(origin_s)
