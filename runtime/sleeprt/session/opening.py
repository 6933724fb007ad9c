"""Open a night's source, pipeline and outputs."""

import logging
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

from sleeprt.base.errors import InputError
from sleeprt.base.files import write_file
from sleeprt.base.sleeps import PARTING_S
from sleeprt.base.stages import CLASS_NAMES, EPOCH_S
from sleeprt.base.text import read_text
from sleeprt.channels.named import parse_roles
from sleeprt.models.loading import backend_of, card_of
from sleeprt.outputs.formats import line_format
from sleeprt.outputs.output import Output
from sleeprt.outputs.publish import bed_id
from sleeprt.outputs.run.folder import STUDY_FILE, RunFolder
from sleeprt.outputs.run.output import RunFolderOutput, describe_run
from sleeprt.outputs.run.recorder import Recorder
from sleeprt.outputs.run.upgrade import is_upgrade, kept_channels, kept_settings
from sleeprt.outputs.stdout import StdoutOutput
from sleeprt.outputs.terminal import text_format
from sleeprt.session.plan import Plan
from sleeprt.sources.files.opening import RECORDED_SIGNAL, open_recording
from sleeprt.sources.live.device import LiveSource, seconds_since
from sleeprt.sources.live.liblsl import load_pylsl
from sleeprt.sources.live.lsl import LslSource
from sleeprt.sources.source import Source, is_live
from sleeprt.sources.streams import Ranker
from sleeprt.staging.building import build_pipeline
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.steps import Setup, Snapshot

if TYPE_CHECKING:
    from sleeprt.outputs.audio import Speaker

log = logging.getLogger(__name__)

# A run folder is passed around, so its copy of the study leaves out the page's secret. It may span lines.
_TOKEN_LINE = re.compile(r"""^\s*["']?token["']?\s*=\s*(?:("{3}|'{3})(?s:.*?)\1)?.*\n?""", re.MULTILINE)


def open_pipeline(plan: Plan, folder: RunFolder | None, stack: ExitStack) -> tuple[Source, Pipeline]:
    request = plan.request
    named = parse_roles(request.channels)
    chooser = Chooser(request.model, named, request.backend)
    earlier = folder.settings if folder else None
    state = None
    if is_live(plan.source):
        chooser.refuse_offline_models()
    origin = earlier and earlier["source"]
    if folder and origin and origin["kind"] != "file" and (state := folder.load_state()):
        _refuse_an_ended_night(folder, state[0])  # now, and not only once the device is there
    source = open_source(plan.source, request.rate_hz, chooser.rank, plan.wait_s, stack, origin, named)
    if folder and earlier and isinstance(source, LiveSource) and earlier["source"]["kind"] == source.kind:
        source.keep_order(earlier["labels"])
        if state:
            _refuse_an_ended_night(folder, state[0])
            source.continue_clock(state[0].clock)
    choice = chooser.choose_for(source)
    if earlier and not choice.named and (kept := kept_channels(earlier, choice, source)):
        choice = Chooser(choice.model, kept).choose(source.channels)
    snapshot = None
    if state and source.live:  # another model's state means nothing to this one
        snapshot = state[0] if state[1] == choice.model.sha256 else replace(state[0], arrays={})
    pipeline = build_pipeline(
        choice,
        source.channels,
        kept_settings(request.settings, earlier) if earlier and is_upgrade(earlier, choice.model) else request.settings,
        time_at=source.time_at,
        origin_s=source.origin_s,
        extra_columns=range(len(source.channels)) if source.live and (plan.record or plan.resume) else (),
        snapshot=snapshot,
        is_shown=plan.serve is not None,
    )
    card = card_of(choice.model)
    leads = (
        f"{role}={lead.label!r} ({source.channels[lead.column].rate_hz:.5g} Hz)"
        for role, lead in choice.montage.items()
    )
    log.info("%s: %s", source.name, ", ".join(leads))
    backend = backend_of(choice.model).name
    log.info("model %s (%s, %s), look-ahead %d", card.name, card.precision, backend, pipeline.setup.settings.lookahead)
    request.settings.say_fewer_classes(card)
    if card.notice:
        log.info("%s", card.notice)
    return source, pipeline


def _refuse_an_ended_night(folder: RunFolder, saved: Snapshot) -> None:
    stopped_s = seconds_since(saved.clock, saved.next_epoch * EPOCH_S)
    if stopped_s > PARTING_S:
        raise InputError(
            f"The night in {folder.path} stopped {stopped_s / 3600:.1f} hours ago. After {PARTING_S / 3600:g} hours, "
            "a night is over. Begin a new one, with another --out or --participant."
        )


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
    else:
        was_lsl = earlier and earlier["kind"] == "lsl"
        source = LslSource(wanted, rate_hz, rank, wait_s, earlier if was_lsl else None, named)
    return stack.enter_context(closing(source))


def bed_of(source: Source, folder: RunFolder | None) -> str:
    return (folder and folder.settings and folder.settings.get("bed")) or bed_id(source)


def open_folder(plan: Plan, source: Source, setup: Setup, folder: RunFolder) -> list[Output]:
    """Begin the run, or go on with it. Gives the outputs of its signal and its results."""
    upgraded = folder.settings is not None and is_upgrade(folder.settings, setup.model)
    facts = {"bed": bed_of(source, folder), "rate_hz": plan.request.rate_hz, "participant": plan.participant}
    folder.open(describe_run(source, setup) | facts, upgraded=upgraded)
    if plan.study and not (folder.path / STUDY_FILE).exists():
        write_file(folder.path / STUDY_FILE, _TOKEN_LINE.sub("", read_text(plan.study)).encode())
    if upgraded:
        told = "this night began with an earlier %s; its lines stay, and the new one stages from epoch %d on"
        log.info(told, setup.model.name, folder.first_own_epoch)
    elif folder.earlier:
        log.info("resuming after epoch %d", max(epoch.index for epoch in folder.earlier))
    recording = folder.path / RECORDED_SIGNAL
    is_recorded = plan.record or (folder.settings and recording.exists())
    return [*([Recorder(recording, source, setup)] if is_recorded else []), RunFolderOutput(folder, setup.model)]


def open_speaker(plan: Plan, setup: Setup, stack: ExitStack) -> "Speaker | None":
    """A replay plays nothing, unless it runs in real time."""
    if not (any(rule.sound for rule in setup.settings.cues) and (is_live(plan.source) or plan.speed == 1)):
        return None
    from sleeprt.outputs.audio import Speaker

    return stack.enter_context(closing(Speaker(setup.settings.cues)))


def lsl_origin(source: Source, pipeline: Pipeline, now_s: Callable[[], float]) -> Callable[[], float]:
    """The timestamp of the first sample: on an LSL sender's clock, or else on this machine's."""
    if isinstance(source, LslSource):
        return lambda: (pipeline.origin_s or 0.0) - source.clock.offset_s
    clock = load_pylsl().local_clock

    def origin_s() -> float:
        return float(clock() - now_s())

    return origin_s if source.live else cache(origin_s)


def open_stdout(plan: Plan, source: Source, setup: Setup) -> StdoutOutput | None:
    if plan.format is None:
        return None
    classes, is_of_heart = CLASS_NAMES[setup.settings.classes], card_of(setup.model).is_of_heart
    lines = (
        text_format(classes, source.time_at, live=source.live, with_heart_rate=is_of_heart)
        if plan.format == "text"
        else line_format(plan.format, classes, with_heart_rate=is_of_heart)
    )
    return StdoutOutput(
        lines, source, is_of_heart=is_of_heart, real_time=plan.real_time, after_disk=plan.out is not None
    )
