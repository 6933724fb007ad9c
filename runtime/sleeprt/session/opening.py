"""Open a night's source, pipeline and outputs."""

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache

from sleeprt.base.stages import CLASS_NAMES
from sleeprt.channels.montage import parse_roles
from sleeprt.models.loading import backend_of, card_of
from sleeprt.outputs.formats import line_format
from sleeprt.outputs.output import Output
from sleeprt.outputs.publish import Publisher, bed_id
from sleeprt.outputs.run.folder import RunFolder
from sleeprt.outputs.run.output import RunFolderOutput, describe_run
from sleeprt.outputs.run.recorder import Recorder
from sleeprt.outputs.run.trigger_log import TriggerLog
from sleeprt.outputs.run.upgrade import is_upgrade, kept_channels, kept_settings
from sleeprt.outputs.stdout import StdoutOutput
from sleeprt.outputs.terminal import text_format
from sleeprt.session.plan import Plan
from sleeprt.sources.files.opening import RECORDED_SIGNAL, open_recording
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.live.liblsl import load_pylsl
from sleeprt.sources.live.lsl import LslSource
from sleeprt.sources.source import Source, is_live
from sleeprt.sources.streams import Identity
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline, build_pipeline
from sleeprt.staging.steps import Setup, Step

log = logging.getLogger(__name__)


def open_pipeline(plan: Plan, folder: RunFolder | None, stack: ExitStack) -> tuple[Source, Pipeline]:
    request = plan.request
    chooser = Chooser(request.model, parse_roles(request.channels), request.backend)
    earlier = folder.settings if folder else None
    state = None
    if is_live(plan.source):
        chooser.refuse_offline_models()
        device = _connect(plan, chooser, earlier["source"] if earlier else {})
        source: Source = stack.enter_context(closing(device))
        if folder and earlier and earlier["source"]["kind"] == device.kind:
            device.keep_order(earlier["labels"])
            if state := folder.load_state():
                device.continue_clock(state[0].clock)
    else:
        source = stack.enter_context(closing(open_recording(plan.source, rate_hz=request.rate_hz, rank=chooser.rank)))
    choice = chooser.choose_for(source)
    if earlier and not choice.named and (kept := kept_channels(earlier, choice, source)):
        choice = Chooser(choice.model, kept).choose(source.channels)
    snapshot = None
    if state:  # another model's state means nothing to this one
        snapshot = state[0] if state[1] == choice.model.sha256 else replace(state[0], arrays={})
    pipeline = build_pipeline(
        choice,
        source.channels,
        kept_settings(request.settings, earlier) if earlier and is_upgrade(earlier, choice.model) else request.settings,
        time_at=source.time_at,
        origin_s=source.origin_s,
        extra_columns=range(len(source.channels)) if source.live and (plan.record or plan.resume) else (),
        snapshot=snapshot,
    )
    card = card_of(choice.model)
    leads = (
        f"{role}={lead.label!r} ({source.channels[lead.column].rate_hz:.5g} Hz)"
        for role, lead in choice.montage.items()
    )
    log.info("%s: %s", source.name, ", ".join(leads))
    backend = backend_of(choice.model).name
    log.info("model %s (%s, %s), look-ahead %d", card.name, card.precision, backend, pipeline.setup.settings.lookahead)
    if card.notice:
        log.info("%s", card.notice)
    return source, pipeline


def _connect(plan: Plan, chooser: Chooser, earlier: Mapping[str, str]) -> LiveSource:
    kind, _, wanted = plan.source.partition(":")
    if kind.lower() == "brainflow":
        from sleeprt.sources.live.board import BoardSource

        return BoardSource(wanted, plan.request.rate_hz, plan.wait_s)
    same_as = None
    if earlier.get("kind") == "lsl":
        same_as = Identity(*(earlier[key] for key in ("name", "type", "source_id", "host")))
    return LslSource(wanted, plan.request.rate_hz, chooser.rank, plan.wait_s, same_as)


def open_outputs(
    plan: Plan,
    source: Source,
    pipeline: Pipeline,
    folder: RunFolder | None,
    trigger_log: TriggerLog | None,
    now_s: Callable[[], float],
) -> list[Output]:
    """What can be refused comes first, so that a refusal leaves no run folder behind."""
    outputs: list[Output] = []
    bed = (folder and folder.settings and folder.settings.get("bed")) or bed_id(source)
    if plan.serve:
        from sleeprt.outputs.page import open_page

        def earlier() -> Step:
            return Step(0.0, folder.earlier if folder else [], changes=trigger_log.earlier if trigger_log else ())

        outputs.append(open_page(*plan.serve, plan.token, source, pipeline.setup, earlier))
    if plan.publish:
        outputs.append(Publisher(pipeline.setup, bed, _lsl_origin(source, pipeline, now_s)))
    if folder:
        upgraded = folder.settings is not None and is_upgrade(folder.settings, pipeline.setup.model)
        folder.open(
            describe_run(source, pipeline.setup) | {"bed": bed, "rate_hz": plan.request.rate_hz}, upgraded=upgraded
        )
        if upgraded:
            log.info(
                "this night began with an earlier %s; its lines stay, and today's gives the epochs from %d on",
                pipeline.setup.model.name,
                folder.first_own_epoch,
            )
        elif folder.earlier:
            log.info("resuming after epoch %d", max(epoch.index for epoch in folder.earlier))
        if plan.record or (folder.settings and (folder.path / RECORDED_SIGNAL).exists()):
            outputs.append(Recorder(folder.path / RECORDED_SIGNAL, source, pipeline.setup))
        outputs += [RunFolderOutput(folder, pipeline.setup.model), *filter(None, [trigger_log])]
    return outputs


def _lsl_origin(source: Source, pipeline: Pipeline, now_s: Callable[[], float]) -> Callable[[], float]:
    """The stamp of the first sample: on an LSL sender's clock, or else on this machine's."""
    if isinstance(source, LslSource):
        return lambda: (pipeline.origin_s or 0.0) - source.clock.offset_s
    clock = load_pylsl().local_clock

    def origin_s() -> float:
        return float(clock() - now_s())

    return origin_s if source.live else cache(origin_s)


def open_stdout(plan: Plan, source: Source, setup: Setup) -> StdoutOutput | None:
    if plan.format is None:
        return None
    classes = CLASS_NAMES[setup.settings.classes]
    lines = (
        text_format(classes, source.time_at, live=source.live)
        if plan.format == "text"
        else line_format(plan.format, classes)
    )
    return StdoutOutput(lines, real_time=plan.real_time, after_disk=plan.out is not None)
