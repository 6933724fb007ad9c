"""The loop of a night. In real time, nothing in it waits for a disk, a terminal or a log."""

import logging
import os
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

from sleeprt.base.backlog import logging_in_background
from sleeprt.base.signals import Requests, requests_by_signal
from sleeprt.base.stages import EPOCH_S
from sleeprt.outputs.delivery import Delivery
from sleeprt.outputs.output import Output
from sleeprt.outputs.run.folder import RunFolder
from sleeprt.outputs.run.recorder import recorded_s, unanswered
from sleeprt.outputs.run.trigger_log import TriggerLog
from sleeprt.session.opening import open_outputs, open_pipeline, open_stdout
from sleeprt.session.plan import Plan
from sleeprt.sources.files.opening import RECORDED_SIGNAL
from sleeprt.sources.live.device import LiveSource
from sleeprt.staging.replay import fed, replay
from sleeprt.staging.steps import Step

log = logging.getLogger(__name__)

_TICK_S = 1.0
_LATE_S = 2.0  # a paced replay that is further behind has been stalled
_MARKER_S = 0.3  # for a marker to leave


def stream(plan: Plan, more_outputs: Sequence[Output] = ()) -> bool:
    """False if an output was still failing at the end."""
    with ExitStack() as stack:
        if plan.real_time:
            stack.enter_context(logging_in_background(logging.getLogger("sleeprt")))
        return _Night(plan, more_outputs, stack).run()


class _Night:
    def __init__(self, plan: Plan, more_outputs: Sequence[Output], stack: ExitStack) -> None:
        self._plan = plan
        self._folder = folder = (
            stack.enter_context(closing(RunFolder(plan.out, resume=plan.resume))) if plan.out else None
        )
        self._source, self._pipeline = source, pipeline = open_pipeline(plan, folder, stack)
        self._trigger_log = TriggerLog(folder.path) if folder and pipeline.setup.settings.triggers else None
        outputs = [*open_outputs(plan, source, pipeline, folder, self._trigger_log, self._now_s), *more_outputs]
        self._has_outputs, self._stdout = bool(outputs), open_stdout(plan, source, pipeline.setup)
        self._delivery = Delivery([*outputs, *filter(None, [self._stdout])], real_time=plan.real_time)
        self._done_s = max((epoch.onset_s + EPOCH_S for epoch in folder.earlier), default=0.0) if folder else 0.0
        self._is_clock_saved = bool(folder and folder.earlier)
        self._began_s = self._ticked_s = time.monotonic()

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
                is_cut_short = self._plan.real_time and not self._has_enough() and (requests.stop or self._source.live)
                self._deliver(self._dated_now(pipeline.settle()) if is_cut_short else pipeline.settle())
                is_sound = self._delivery.close(pipeline.tick())
        if not pipeline.next_epoch:
            log.warning("%s ended before its first 30 s epoch did, so nothing was staged", self._source.name)
        if stdout and stdout.error and not stdout.has_only_closed:
            raise stdout.error
        return is_sound

    def _now_s(self) -> float:
        """The present, counted from the first sample."""
        if isinstance(self._source, LiveSource):
            stamp_s, origin_s = self._source.present_stamp_s(), self._pipeline.origin_s
            return 0.0 if stamp_s is None or origin_s is None else stamp_s - origin_s
        return self._done_s + (time.monotonic() - self._began_s) * (self._plan.speed or 0.0)

    def _dated_now(self, step: Step) -> Step:
        now_s = round(max(self._now_s(), step.at_s if self._source.live else 0.0), 3)
        return replace(step, changes=[replace(change, at_s=now_s) for change in step.changes])

    def _has_enough(self) -> bool:
        return self._plan.epochs is not None and self._pipeline.next_epoch >= self._plan.epochs

    def _steps(self, requests: Requests) -> Iterator[Step]:
        """No faster than `--speed`, until `--epochs` or a request to stop."""
        yield from self._after_a_crash()
        pipeline, speed = self._pipeline, self._plan.speed
        for step in () if self._has_enough() else replay(self._source, pipeline):
            while step and speed and (wait_s := (step.at_s - self._now_s()) / speed) > 0 and not requests.stop:
                time.sleep(min(wait_s, 0.2))
                yield from self._between_steps(requests)
            if step and speed and requests.stop:  # its moment has not come, so it turns nothing on
                yield self._dated_now(replace(step, changes=[c for c in step.changes if not c.on], triggers_on=()))
                return
            if step and speed and step.at_s > self._done_s and (self._now_s() - step.at_s) / speed > _LATE_S:
                self._began_s += (self._now_s() - step.at_s) / speed  # the replay goes on where it stood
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
        if not self._is_clock_saved and self._source.live and self._pipeline.origin_s is not None:
            yield Step(0.0)  # a crash in the first epoch must not lose the night's clock
        if self._has_outputs and time.monotonic() - self._ticked_s > _TICK_S:
            self._ticked_s = time.monotonic()
            self._delivery.tick(self._pipeline.tick())

    def _deliver(self, step: Step) -> None:
        source, origin_s = self._source, self._pipeline.origin_s
        if self._folder:
            step = replace(step, results=self._folder.unseen(step.results))
        if self._trigger_log:
            is_past = step.at_s <= self._done_s and not step.results
            step = replace(step, changes=()) if is_past else self._trigger_log.news(step)
        is_worth_saving = step.changes or not (step.raw and step.raw.interim)
        if self._folder and isinstance(source, LiveSource) and origin_s is not None and is_worth_saving:
            step = replace(step, snapshot=replace(self._pipeline.snapshot(), clock=source.saved_clock(origin_s)))
        self._is_clock_saved = self._is_clock_saved or origin_s is not None
        self._delivery.write(step)
