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
from sleeprt.base.results import Mark
from sleeprt.base.signals import Requests, requests_by_signal
from sleeprt.base.stages import EPOCH_S
from sleeprt.outputs.delivery import Delivery
from sleeprt.outputs.output import Output
from sleeprt.outputs.publish import Publisher
from sleeprt.outputs.run.event_log import EventLog, is_paused
from sleeprt.outputs.run.folder import RunFolder
from sleeprt.outputs.run.recorder import recorded_s, unanswered
from sleeprt.outputs.run.trigger_log import TriggerLog
from sleeprt.session.cue_player import CuePlayer
from sleeprt.session.marks import MarkInbox
from sleeprt.session.opening import bed_of, lsl_origin, open_folder, open_pipeline, open_speaker, open_stdout
from sleeprt.session.plan import Plan
from sleeprt.sources.files.opening import RECORDED_SIGNAL
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.live.markers import MarkerListener
from sleeprt.staging.cue_queue import CueQueue
from sleeprt.staging.replay import fed, replay
from sleeprt.staging.steps import Alerts, Step

log = logging.getLogger(__name__)

_TICK_S = 1.0
_LATE_S = 2.0  # a paced replay that is further behind has been stalled
_MARKER_S = 0.3  # time for an LSL marker to be sent before the process is suspended


def stream(plan: Plan, more_outputs: Sequence[Output] = ()) -> bool:
    """Run the night. Returns False if an output was still failing at the end."""
    with ExitStack() as stack:
        if plan.real_time:
            stack.enter_context(logging_in_background(logging.getLogger("sleeprt")))
        return _Night(plan, more_outputs, stack).run()


class _Night:
    def __init__(self, plan: Plan, more_outputs: Sequence[Output], stack: ExitStack) -> None:
        """What can be refused comes first, so that a refusal leaves no run folder behind."""
        self._plan, self._done_s, self._began_s, self._shown_s = plan, 0.0, time.monotonic(), 0.0
        self._folder = None
        if plan.out:
            folder = RunFolder(plan.out, resume=plan.resume, participant=plan.participant, force=plan.force)
            self._folder = stack.enter_context(closing(folder))
        self._source, self._pipeline = source, pipeline = open_pipeline(plan, self._folder, stack)
        self._triggers_on: Sequence[str] = ()
        self._past_marks: deque[Mark] = deque()
        self._marks, self._earlier = MarkInbox(self._now_s), Step(0.0)
        self._trigger_log: TriggerLog | None = None
        speaker = open_speaker(plan, pipeline.setup, stack)
        outputs = [self._open_page(plan.serve)] if plan.serve else []
        publisher = None
        if plan.publish:
            origin_s = lsl_origin(source, pipeline, self._now_s)
            outputs.append(publisher := Publisher(pipeline.setup, bed_of(source, self._folder), origin_s))
        if plan.markers:
            stack.enter_context(closing(MarkerListener(plan.markers, self._marks.add_marker)))
        outputs += [*(self._open_folder(self._folder) if self._folder else ()), *more_outputs]
        self._has_outputs, self._stdout = bool(outputs), open_stdout(plan, source, pipeline.setup)
        self._delivery = Delivery([*outputs, *filter(None, [self._stdout])], real_time=plan.real_time)
        self._cues: CueQueue | None = None
        if pipeline.setup.settings.cues:
            mark = publisher.mark_cue if publisher else lambda _: None
            self._cues = stack.enter_context(closing(CuePlayer(pipeline.cues, self._moment_of, mark, speaker)))
        self._cue_counts = Counter((each.cue.cue, each.dropped) for each in self._earlier.cues if source.live)
        self._is_clock_saved = bool(self._earlier.results)
        self._began_s = self._ticked_s = time.monotonic()

    def _open_page(self, address: tuple[str, int]) -> Output:
        from sleeprt.outputs.page import PageHooks, open_page

        recording = self._folder.path / RECORDED_SIGNAL if self._folder else None
        hooks = PageHooks(lambda: self._earlier, self._marks.add, self._failing, recording)
        return open_page(*address, self._plan.token, self._source, self._pipeline.setup, hooks)

    def _failing(self) -> list[str]:
        return self._delivery.failing() if hasattr(self, "_delivery") else []  # the page may ask before then

    def _open_folder(self, folder: RunFolder) -> list[Output]:
        settings, planner = self._pipeline.setup.settings, self._pipeline.cues
        outputs = open_folder(self._plan, self._source, self._pipeline.setup, folder)
        self._trigger_log = TriggerLog(folder.path) if settings.triggers else None
        events = EventLog(
            folder.path,
            has_cues=bool(settings.cues),
            watches_arousals=settings.watches_arousals,
            real_time=self._plan.real_time,
        )
        changes = self._trigger_log.earlier if self._trigger_log else ()
        self._earlier = Step(0.0, folder.earlier, changes=changes, cues=events.cues, marks=events.marks)
        self._done_s = max((epoch.onset_s + EPOCH_S for epoch in folder.earlier), default=0.0)
        if not self._source.live:  # a replay produces its cues again, so its pauses must be applied again
            self._past_marks = deque(events.marks)
        else:
            planner.count(outcome.cue for outcome in events.cues if not outcome.dropped)
            planner.is_paused = is_paused(events.marks, False)
        # Results come last. A resume takes all before the last result as written, wherever a kill came.
        return [*filter(None, [self._trigger_log]), events, *outputs]

    def _moment_of(self, at_s: float) -> float | None:
        if isinstance(self._source, LiveSource):
            return self._source.moment_of(at_s + (self._pipeline.origin_s or 0.0))
        return self._began_s + at_s - self._done_s if self._plan.speed == 1 and at_s > self._done_s else None

    def run(self) -> bool:
        pipeline, stdout, has_warned = self._pipeline, self._stdout, False
        with requests_by_signal(with_suspend=self._source.live) as requests:
            try:
                for step in self._steps(requests):
                    self._deliver(step)
                    if stdout and stdout.error and not has_warned:
                        if not self._has_outputs:
                            break
                        log.warning("stdout failed (%s); staging goes on for the other outputs", stdout.error.strerror)
                        has_warned = True
            finally:
                self._deliver(Step(self._shown_s, triggers_on=self._triggers_on, marks=self._marks.take()))
                is_cut_short = self._plan.real_time and not self._has_enough() and (requests.stop or self._source.live)
                self._deliver(self._dated_now(pipeline.settle()) if is_cut_short else pipeline.settle())
                outputs_ok = self._delivery.close(pipeline.tick())
        for rule in pipeline.setup.settings.cues:
            dropped = [
                f"{n} dropped ({cause})" for (name, cause), n in self._cue_counts.items() if name == rule.name and cause
            ]
            counts = ", ".join([f"{self._cue_counts[rule.name, '']} given", *dropped])
            is_silent = rule.sound and self._moment_of(self._shown_s + 1) is None
            log.info("cue %s: %s%s", rule.name, counts, "; faster than real time, none is played" if is_silent else "")
        if not pipeline.next_epoch:
            log.warning("%s ended before its first 30 s epoch did, so nothing was staged", self._source.name)
        if stdout and stdout.error and not stdout.is_reader_gone:
            raise stdout.error
        return outputs_ok

    def _now_s(self) -> float:
        """The present, counted from the first sample."""
        if isinstance(self._source, LiveSource):
            stamp_s, origin_s = self._source.present_stamp_s(), self._pipeline.origin_s
            return 0.0 if stamp_s is None or origin_s is None else stamp_s - origin_s
        if not self._plan.speed:
            return self._shown_s
        return self._done_s + (time.monotonic() - self._began_s) * self._plan.speed

    def _dated_now(self, step: Step) -> Step:
        now_s = round(max(self._now_s(), step.at_s if self._source.live else 0.0), 3)
        return replace(step, changes=[replace(change, at_s=now_s) for change in step.changes])

    def _has_enough(self) -> bool:
        return self._plan.epochs is not None and self._pipeline.next_epoch >= self._plan.epochs

    def _steps(self, requests: Requests) -> Iterator[Step]:
        """The night's steps, no faster than `--speed`, until `--epochs` or a request to stop."""
        yield from self._after_a_crash()
        pipeline, speed = self._pipeline, self._plan.speed
        for step in () if self._has_enough() else replay(self._source, pipeline):
            while step and speed and (wait_s := (step.at_s - self._now_s()) / speed) > 0 and not requests.stop:
                time.sleep(min(wait_s, 0.2))
                yield from self._between_steps(requests)
            if step and speed and requests.stop:  # this step is not due yet, so it must turn nothing on
                yield self._dated_now(
                    replace(step, changes=[c for c in step.changes if not c.on], triggers_on=(), planned=())
                )
                return
            if step and speed and step.at_s > self._done_s and (self._now_s() - step.at_s) / speed > _LATE_S:
                self._began_s += (self._now_s() - step.at_s) / speed  # after a stall, do not rush to catch up
            yield from [step] if step else self._between_steps(requests)
            if requests.stop or self._has_enough():
                return

    def _after_a_crash(self) -> Iterator[Step]:
        source, pipeline = self._source, self._pipeline
        if not self._folder:
            return
        recording = self._folder.path / RECORDED_SIGNAL
        if self._trigger_log:
            alive_s = max(self._done_s, recorded_s(recording) if source.live else 0.0)
            self._delivery.write(self._trigger_log.left_on(alive_s))
        if source.live and source.origin_s is not None:
            for block in unanswered(recording, pipeline.next_epoch, source.origin_s):
                yield from fed(source, pipeline, block)

    def _between_steps(self, requests: Requests) -> Iterator[Step]:
        if requests.suspend:
            yield from self._pipeline.interrupt("suspended", self._now_s())
            time.sleep(_MARKER_S)
            requests.suspend = False
            os.kill(os.getpid(), signal.SIGSTOP)
        if marks := self._marks.take():
            self._pipeline.cues.is_paused = is_paused(marks, self._pipeline.cues.is_paused)
        if marks or (self._cues and self._plan.real_time):  # cues whose moment has come are reported with a step
            yield Step(self._shown_s, triggers_on=self._triggers_on, marks=marks)
        if not self._is_clock_saved and self._source.live and self._pipeline.origin_s is not None:
            yield Step(0.0, alerts=Alerts())  # a crash in the first epoch must not lose the night's clock
        if self._has_outputs and time.monotonic() - self._ticked_s > _TICK_S:
            self._ticked_s = time.monotonic()
            self._delivery.tick(self._pipeline.tick())

    def _deliver(self, step: Step) -> None:
        source, origin_s = self._source, self._pipeline.origin_s
        self._shown_s, self._triggers_on = max(self._shown_s, step.at_s), step.triggers_on
        while self._past_marks and min(self._past_marks[0].at_s, self._done_s) <= step.at_s:
            self._pipeline.cues.is_paused = is_paused([self._past_marks.popleft()], self._pipeline.cues.is_paused)
        if self._cues:
            step = self._cues.passed(step)
            self._cue_counts.update((each.cue.cue, each.dropped) for each in step.cues)
        if step.is_empty:
            return
        if self._folder:
            step = replace(step, results=self._folder.unseen(step.results))
        if self._trigger_log:
            is_past = step.at_s <= self._done_s and not step.results
            step = (
                replace(step, changes=(), planned=(), cues=())
                if is_past and not step.marks
                else self._trigger_log.with_new_changes(step)
            )
        is_worth_saving = step.changes or step.closed or (step.results and not step.raw) or not self._is_clock_saved
        if self._folder and isinstance(source, LiveSource) and origin_s is not None and is_worth_saving:
            step = replace(step, snapshot=replace(self._pipeline.snapshot(), clock=source.saved_clock(origin_s)))
        self._is_clock_saved = self._is_clock_saved or origin_s is not None
        self._delivery.write(step)
