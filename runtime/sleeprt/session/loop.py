"""The loop of a night. In real time, nothing in it waits for a disk, a terminal or a log."""

import logging
import os
import signal
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

from sleeprt.base.backlog import logging_in_background
from sleeprt.base.errors import needing_extra
from sleeprt.base.signals import Requests, requests_by_signal
from sleeprt.nights.folder import RunFolder
from sleeprt.nights.marks import MarkInbox, is_paused
from sleeprt.nights.written import Written
from sleeprt.outputs.delivery import Delivery
from sleeprt.outputs.output import Output
from sleeprt.outputs.publish import Publisher
from sleeprt.outputs.recorder import Recorder, recorded_s, unanswered
from sleeprt.outputs.run_folder import RunFolderOutput
from sleeprt.outputs.stdout import StdoutOutput
from sleeprt.session.cue_player import CuePlayer
from sleeprt.session.opening import lsl_origin, open_pipeline, open_serial_ports, open_speaker
from sleeprt.session.pace import Pace
from sleeprt.session.plan import Plan
from sleeprt.session.resuming import bed_of, open_run
from sleeprt.sleep.results import Cue, CueOutcome, Epoch, Mark, PlannedCue, TriggerChange
from sleeprt.sources.files.opening import RECORDED_SIGNAL
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.live.markers import MarkerListener
from sleeprt.staging.events import Checkpoint, Event, Signal, Started, Step, of_type
from sleeprt.staging.replay import fed, replay

log = logging.getLogger(__name__)

_TICK_S = 1.0
_MARKER_S = 0.3  # time for an LSL marker to be sent before the process is suspended


def stream(plan: Plan, more_outputs: Sequence[Output] = ()) -> bool:
    """Run the night. Returns False if an output was still failing at the end."""
    with ExitStack() as stack:
        if plan.real_time:
            stack.enter_context(logging_in_background(logging.getLogger("sleeprt")))
        return _Loop(plan, more_outputs, stack).run()


class _Loop:
    def __init__(self, plan: Plan, more_outputs: Sequence[Output], stack: ExitStack) -> None:
        """What can be refused comes first, so that a refusal leaves no run behind."""
        self._plan = plan
        self._folder = None
        if plan.out:
            folder = RunFolder(
                plan.out, resume=plan.resume, participant=plan.participant, force=plan.force
            )
            self._folder = stack.enter_context(closing(folder))
        speaker = open_speaker(plan, stack)
        self._serial_ports = open_serial_ports(plan, stack)
        self._source, self._pipeline = open_pipeline(plan, self._folder, speaker, stack)
        self._pace = Pace(self._source, self._pipeline, plan.speed)
        self._marks = MarkInbox(self._pace.now_s)
        if plan.markers:
            stack.enter_context(closing(MarkerListener(plan.markers, self._marks.add_marker)))
        self._delivery = Delivery(real_time=plan.real_time)
        self._open_outputs(more_outputs)
        self._cues = None
        if self._pipeline.setup.settings.cues:
            player = CuePlayer(self._pipeline, self._pace.moment_of, self._mark_cue, speaker)
            self._cues = stack.enter_context(closing(player))

        self._earlier = self._folder.earlier if self._folder else []
        self._written = (
            Written(self._earlier, self._folder.first_own_epoch) if self._folder else None
        )
        self._past_marks: deque[Mark] = deque()
        self._cue_counts: Counter[tuple[str, str]] = Counter()  # by rule, and cause of dropping
        self._is_clock_saved = bool(of_type(Epoch, self._earlier))
        self._ticked_s = time.monotonic()

    def _open_outputs(self, more_outputs: Sequence[Output]) -> None:
        plan, source, setup, folder = self._plan, self._source, self._pipeline.setup, self._folder
        outputs: list[Output] = []
        if plan.serve:
            with needing_extra("viz", "--serve"):
                from sleeprt.outputs.page.server import PageServer
                from sleeprt.outputs.page.view import NightView
            view = NightView(source, setup, self._delivery.failing)
            outputs.append(PageServer(*plan.serve, plan.token, view, self._marks.add))
        self._publisher = None
        if plan.publish:
            origin_s = lsl_origin(source, self._pipeline, self._pace.now_s)
            self._publisher = Publisher(setup, bed_of(source, folder), origin_s)
            outputs.append(self._publisher)
        if folder:
            open_run(plan, source, setup, folder)
            recording = folder.path / RECORDED_SIGNAL
            if plan.record or (folder.settings and recording.exists()):
                outputs.append(Recorder(recording, source, setup))
            outputs.append(RunFolderOutput(folder))
        outputs += more_outputs

        self._is_stdout_alone = not outputs
        self._stdout = None
        if plan.format:  # last, so that a line is on the disk before it is shown
            self._stdout = StdoutOutput(
                plan.format, source, setup, real_time=plan.real_time, after_disk=bool(folder)
            )
            outputs.append(self._stdout)
        for output in outputs:
            self._delivery.add(output)

    def _mark_cue(self, cue: Cue) -> None:
        """From any thread, at the cue's moment. A fast sender's cues have none."""
        if self._serial_ports and self._pace.moment_of(cue.at_s) is not None:
            self._serial_ports.send(cue)
        if self._publisher:
            self._publisher.mark_cue(cue)

    def run(self) -> bool:
        stdout = self._stdout
        has_warned = False
        with requests_by_signal(with_suspend=self._source.live) as requests:
            try:
                for step in self._steps(requests):
                    self._deliver(step)
                    if stdout and stdout.error and not has_warned:
                        if self._is_stdout_alone:
                            break
                        log.warning(
                            "stdout failed (%s); staging goes on for the other outputs",
                            stdout.error.strerror,
                        )
                        has_warned = True
            finally:
                self._deliver(Step(self._pace.reached_s, self._marks.take()))
                last = self._pipeline.settle()
                if (
                    self._plan.real_time
                    and not self._has_enough()
                    and (requests.stop or self._source.live)
                ):
                    last = self._dated_now(last)
                self._deliver(last)
                are_outputs_ok = self._delivery.close(self._pipeline.tick())
        self._sum_up()
        if stdout and stdout.error and not stdout.is_reader_gone:
            raise stdout.error
        return are_outputs_ok

    def _sum_up(self) -> None:
        for rule in self._pipeline.setup.settings.cues:
            counts = [f"{self._cue_counts[rule.name, '']} given"]
            for (name, cause), count in self._cue_counts.items():
                if name == rule.name and cause:
                    counts.append(f"{count} dropped ({cause})")
            is_silent = rule.sound and self._pace.moment_of(self._pace.reached_s + 1) is None
            ending = "; faster than real time, none is played" if is_silent else ""
            log.info("cue %s: %s%s", rule.name, ", ".join(counts), ending)
        if not self._pipeline.next_epoch:
            log.warning(
                "%s ended before its first 30 s epoch did, so nothing was staged", self._source.name
            )

    def _dated_now(self, step: Step) -> Step:
        """For a night that is stopped: its triggers go off now, and nothing more comes on."""
        now_s = round(max(self._pace.now_s(), step.at_s if self._source.live else 0.0), 3)
        offs = [
            replace(change, at_s=now_s)
            for change in of_type(TriggerChange, step.events)
            if not change.on
        ]
        others = [
            event for event in step.events if not isinstance(event, TriggerChange | PlannedCue)
        ]
        return Step(step.at_s, [*others, *offs])

    def _has_enough(self) -> bool:
        return self._plan.epochs is not None and self._pipeline.next_epoch >= self._plan.epochs

    def _steps(self, requests: Requests) -> Iterator[Step]:
        """The night's steps, no faster than `--speed`, until `--epochs` or a request to stop."""
        self._delivery.write([Started(self._earlier, self._plan.out)])
        yield from self._after_a_crash()
        if self._has_enough():
            return
        for step in replay(self._source, self._pipeline):
            if step is None:
                yield from self._between_steps(requests)
            else:
                while (wait_s := self._pace.wait_s(step.at_s)) > 0 and not requests.stop:
                    time.sleep(min(wait_s, 0.2))
                    yield from self._between_steps(requests)
                yield self._dated_now(step) if self._plan.speed and requests.stop else step
            if requests.stop or self._has_enough():
                return

    def _after_a_crash(self) -> Iterator[Step]:
        source, pipeline = self._source, self._pipeline
        self._pace.begin(self._written.until_s if self._written else 0.0)
        if not (self._folder and self._written):
            return
        recording = self._folder.path / RECORDED_SIGNAL
        alive_s = max(self._written.until_s, recorded_s(recording) if source.live else 0.0)
        if changes := self._written.left_on(alive_s):
            self._delivery.write(changes)
        marks = of_type(Mark, self._earlier)
        if not source.live:  # a replay makes its cues again, so its pauses must be applied again
            self._past_marks = deque(marks)
            return

        outcomes = sorted(of_type(CueOutcome, self._earlier), key=lambda outcome: outcome.cue.at_s)
        self._cue_counts.update((each.cue.cue, each.dropped) for each in outcomes)
        pipeline.cues.catch_up(
            [each.cue for each in outcomes if not each.dropped], pipeline.triggers.now_s
        )
        pipeline.cues.is_paused = is_paused(marks, was_paused=False)
        if source.origin_s is not None:
            for block in unanswered(recording, pipeline.next_epoch, source.origin_s):
                yield from fed(source, pipeline, block)

    def _between_steps(self, requests: Requests) -> Iterator[Step]:
        if requests.suspend:
            yield from self._pipeline.interrupt("suspended", self._pace.now_s())
            time.sleep(_MARKER_S)
            requests.suspend = False
            os.kill(os.getpid(), signal.SIGSTOP)
        if marks := self._marks.take():
            self._pipeline.cues.is_paused = is_paused(marks, self._pipeline.cues.is_paused)
        if marks or (
            self._cues and self._plan.real_time
        ):  # cues whose moment has come are told with a step
            yield Step(self._pace.reached_s, marks)
        if not self._is_clock_saved and (checkpoint := self._checkpoint()):
            self._delivery.write(
                [checkpoint]
            )  # a crash in the first epoch must not lose the night's clock
        if not self._is_stdout_alone and time.monotonic() - self._ticked_s > _TICK_S:
            self._ticked_s = time.monotonic()
            self._delivery.write([self._pipeline.tick()])

    def _deliver(self, step: Step) -> None:
        self._pace.reached_s = max(self._pace.reached_s, step.at_s)
        planner = self._pipeline.cues
        while (
            self._written
            and self._past_marks
            and min(self._past_marks[0].at_s, self._written.until_s) <= step.at_s
        ):
            planner.is_paused = is_paused([self._past_marks.popleft()], planner.is_paused)
        if self._cues and (outcomes := self._cues.outcomes(step)):
            self._cue_counts.update((each.cue.cue, each.dropped) for each in outcomes)
            step = step._replace(events=[*step.events, *outcomes])
        if not step.events:
            return
        events: Sequence[Event] = self._written.unseen(step) if self._written else step.events
        if any(map(_changes_the_state, step.events)) and (checkpoint := self._checkpoint()):
            events = [*events, checkpoint]
        if events:
            self._delivery.write(events)

    def _checkpoint(self) -> Checkpoint | None:
        """None unless a live night with a folder has begun."""
        origin_s = self._pipeline.origin_s
        if not (self._folder and isinstance(self._source, LiveSource)) or origin_s is None:
            return None
        self._is_clock_saved = True
        state = self._pipeline.state(with_open_epoch=False)
        return Checkpoint(
            self._pipeline.setup.model.sha256, self._source.saved_clock(origin_s), state
        )


def _changes_the_state(event: Event) -> bool:
    return isinstance(event, TriggerChange | Signal) or (isinstance(event, Epoch) and event.final)
