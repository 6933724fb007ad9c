"""Hand each step to the outputs, so that none that is stuck can hold up a trigger."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from sleeprt.base.backlog import Backlog
from sleeprt.outputs.output import Guarded, Output
from sleeprt.staging.steps import Step

log = logging.getLogger(__name__)

MOST_WAITING_BYTES = 512 << 20
_STUCK_S = 10.0


class Delivery:
    """An output that `may_block` gets its steps after the others. In real time, it gets them on another thread."""

    def __init__(self, outputs: Sequence[Output], *, real_time: bool) -> None:
        self._prompt = [Guarded(output) for output in outputs if not output.may_block]
        self._slow = [Guarded(output) for output in outputs if output.may_block]
        self._backlog = Backlog() if real_time else None
        self._has_dropped = False

    def write(self, step: Step) -> None:
        for output in self._prompt:
            output.write(step)
        if self._backlog is not None and step.raw:
            n_bytes = len(self._backlog) * sum(window.samples.nbytes for window in step.raw.windows)
            if n_bytes > MOST_WAITING_BYTES:
                if not self._has_dropped:
                    log.warning("the disk does not keep up; the signal is not recorded until it does")
                step, self._has_dropped = replace(step, raw=None), True
        self._later(lambda output: output.write(step))

    def tick(self, now: Step) -> None:
        for output in self._prompt:
            output.tick(now)
        if self._backlog is None or not len(self._backlog):
            self._later(lambda output: output.tick(now))
        elif now.overdue:  # the disk is behind: the open epoch comes again with a later tick, late samples do not
            self._later(lambda output: output.tick(replace(now, raw=None)))

    def failing(self) -> list[str]:
        """The titles of the outputs that fail, or that have been stuck for a while. From any thread."""
        is_stuck = self._backlog is not None and self._backlog.busy_s > _STUCK_S
        return [each.title for each in self._prompt if each.failing] + [
            each.title for each in self._slow if each.failing or is_stuck
        ]

    def close(self, now: Step) -> bool:
        """False if an output was still failing, or signal was dropped."""
        self._later(lambda output: output.tick(now))
        self._later(Guarded.close)
        for output in self._prompt:
            output.close()
        if self._backlog is not None:
            self._backlog.close()
        return not (self._has_dropped or any(output.failing for output in (*self._prompt, *self._slow)))

    def _later(self, action: Callable[[Guarded], None]) -> None:
        def on_each() -> None:
            for output in self._slow:
                action(output)

        if self._backlog is None:
            on_each()
        elif self._slow:
            self._backlog.put(on_each)
