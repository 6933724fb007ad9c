"""One night of `sleeprt stream`: open the source and the outputs, then run until it ends."""

import logging
import signal
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.base.stages import CLASS_NAMES, EPOCH_S
from sleeprt.channels.montage import parse_roles
from sleeprt.models.loading import backend_of, card_of
from sleeprt.outputs.formats import line_format
from sleeprt.outputs.output import Guarded, Output
from sleeprt.outputs.publish import Publisher, bed_id
from sleeprt.outputs.run.folder import RunFolder
from sleeprt.outputs.run.output import RunFolderOutput, describe_run
from sleeprt.outputs.run.recorder import Recorder, unanswered
from sleeprt.outputs.run.trigger_log import TriggerLog
from sleeprt.outputs.run.upgrade import is_upgrade, kept_channels, kept_settings
from sleeprt.outputs.stdout import StdoutOutput
from sleeprt.outputs.terminal import text_format
from sleeprt.sources.files.opening import RECORDED_SIGNAL, check_rate, open_recording
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.live.lsl import LslSource
from sleeprt.sources.source import Source, is_live
from sleeprt.sources.streams import Identity
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline, build_pipeline
from sleeprt.staging.replay import replay
from sleeprt.staging.request import Request
from sleeprt.staging.steps import Step

log = logging.getLogger(__name__)

_TICK_S = 1.0
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@dataclass(frozen=True)
class Plan:
    source: str
    request: Request = field(default_factory=Request)
    speed: float | None = None
    epochs: int | None = None
    wait_s: float = 8.0
    format: str | None = "text"
    out: Path | None = None
    record: bool = False
    resume: bool = False
    serve: tuple[str, int] | None = None
    token: str | None = None
    publish: bool = False

    def __post_init__(self) -> None:
        if self.out is None and (self.record or self.resume):
            raise InputError(f"--{'record' if self.record else 'resume'} needs a run folder. Add --out DIR.")
        if self.speed is not None and is_live(self.source):
            raise InputError("--speed is for files; a live stream comes at its own pace. Leave it out.")
        check_rate(self.request.rate_hz)


def stream(plan: Plan, more_outputs: Sequence[Output] = ()) -> bool:
    """False if an output was still failing at the end."""
    with ExitStack() as stack:
        folder = stack.enter_context(closing(RunFolder(plan.out, resume=plan.resume))) if plan.out else None
        source, pipeline = _open(plan, folder, stack)
        trigger_log = TriggerLog(folder.path) if folder and pipeline.setup.settings.triggers else None
        opened = _outputs(plan, source, pipeline, folder, trigger_log)
        outputs = [Guarded(output) for output in (*opened, *more_outputs)]
        classes = CLASS_NAMES[pipeline.setup.settings.classes]
        for_people = text_format(classes, live=source.live, start=source.start)
        lines = for_people if plan.format == "text" else line_format(plan.format or "", classes)
        stdout = StdoutOutput(lines, live=source.live) if plan.format else None
        everyone = [*outputs, *filter(None, [stdout])]

        def deliver(step: Step) -> None:
            step = replace(step, results=folder.unseen(step.results)) if folder else step
            step = trigger_log.news(step) if trigger_log else step
            for guarded in outputs if step.changes else ():  # before any disk is waited for
                guarded.on_trigger_change(step)
            if folder and isinstance(source, LiveSource) and pipeline.origin_s is not None:
                clock = source.saved_clock(pipeline.origin_s)
                step = replace(step, snapshot=replace(pipeline.snapshot(), clock=clock))
            for output in everyone:
                output.write(step)

        try:
            with _stop_requests() as stop:
                done_s = max((epoch.onset_s + EPOCH_S for epoch in folder.earlier), default=0) if folder else 0
                if trigger_log and (restart := trigger_log.left_on(done_s)).changes:
                    deliver(restart)
                if folder and source.live and source.origin_s is not None:
                    for block in unanswered(folder.path / RECORDED_SIGNAL, pipeline.next_epoch, source.origin_s):
                        for recovered in pipeline.feed(block):
                            deliver(recovered)
                for step in _paced(plan, source, pipeline, done_s, stop, outputs):
                    if step:
                        deliver(step)
                    if stdout and stdout.error and stdout in everyone:
                        everyone.remove(stdout)
                        if not outputs:
                            break
                        log.warning("stdout failed (%s); staging goes on for the other outputs", stdout.error.strerror)
        finally:
            deliver(pipeline.settle())
            for output in everyone:
                output.tick(pipeline.tick())
                output.close()
    if not pipeline.next_epoch:
        log.warning("%s ended before its first 30 s epoch did, so nothing was staged", source.name)
    if stdout and stdout.error and not isinstance(stdout.error, BrokenPipeError):
        raise stdout.error
    return not any(output.failing for output in outputs)


def _open(plan: Plan, folder: RunFolder | None, stack: ExitStack) -> tuple[Source, Pipeline]:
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


def _outputs(
    plan: Plan, source: Source, pipeline: Pipeline, folder: RunFolder | None, trigger_log: TriggerLog | None
) -> list[Output]:
    """What can be refused comes first, so that a refusal leaves no run folder behind."""
    outputs: list[Output] = [trigger_log] if trigger_log else []
    bed = (folder and folder.settings and folder.settings.get("bed")) or bed_id(source)
    if plan.serve:
        from sleeprt.outputs.page import open_page

        def earlier() -> Step:
            return Step(0.0, folder.earlier if folder else [], changes=list(trigger_log.changes) if trigger_log else ())

        outputs.append(open_page(*plan.serve, plan.token, source, pipeline.setup, earlier))
    if plan.publish:
        outputs.append(Publisher(pipeline.setup, bed, lambda: pipeline.origin_s or 0.0))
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
        outputs.insert(0, RunFolderOutput(folder, pipeline.setup.model))
        if plan.record or (folder.settings and (folder.path / RECORDED_SIGNAL).exists()):
            outputs.insert(0, Recorder(folder.path / RECORDED_SIGNAL, source, pipeline.setup))
    return outputs


def _paced(
    plan: Plan,
    source: Source,
    pipeline: Pipeline,
    done_s: float,
    stop: threading.Event,
    outputs: Sequence[Output],
) -> Iterator[Step | None]:
    """The steps, no faster than `--speed`, until `--epochs` or a request to stop."""

    began_s = ticked_s = time.monotonic()

    def tick_if_due() -> None:
        nonlocal ticked_s
        if time.monotonic() - ticked_s > _TICK_S:
            ticked_s = time.monotonic()
            for output in outputs:
                output.tick(pipeline.tick())

    if plan.epochs is not None and pipeline.next_epoch >= plan.epochs:
        return
    for step in replay(source, pipeline):
        due_s = 0.0
        if step and step.raw and plan.speed:
            due_s = began_s + (step.raw.end_s - done_s) / plan.speed
        while (wait_s := due_s - time.monotonic()) > 0 and not stop.is_set():
            time.sleep(min(wait_s, 0.2))
            tick_if_due()
        yield step
        if stop.is_set() or (plan.epochs is not None and pipeline.next_epoch >= plan.epochs):
            return
        if step is None:
            tick_if_due()


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM end the night between two epochs. A second one does not wait."""
    stop = threading.Event()

    def request(*_: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    on_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, request) for number in _STOP_SIGNALS if on_main}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
