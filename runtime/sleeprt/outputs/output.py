"""What every output offers, and the guard that keeps a failing one from ending the night."""

import logging
from collections.abc import Callable

from sleeprt.staging.steps import Step

log = logging.getLogger(__name__)


class Output:
    title = "output"
    may_block = True  # whether a write can stall, as one to a disk or a terminal can

    def write(self, step: Step) -> None:
        raise NotImplementedError

    def tick(self, now: Step) -> None:
        """About once a second, between epochs."""

    def close(self) -> None:
        """The night has ended."""


class Guarded(Output):
    """A failing output is reported once and tried again. It never stops the staging."""

    def __init__(self, output: Output) -> None:
        self._output, self.title = output, output.title
        self.failing = False

    def write(self, step: Step) -> None:
        if self._attempt(lambda: self._output.write(step)) and self.failing:
            log.warning("%s works again", self._output.title)
            self.failing = False

    def tick(self, now: Step) -> None:
        self._attempt(lambda: self._output.tick(now))

    def close(self) -> None:
        is_reported, self.failing = self.failing, False
        try:
            self._output.close()
        except Exception as error:
            log.warning("%s %s (%s)", self._output.title, "is incomplete" if is_reported else "failed", error)
            self.failing = True

    def _attempt(self, action: Callable[[], None]) -> bool:
        try:
            action()
        except Exception as error:
            if not self.failing:
                log.warning("%s failed (%s); staging goes on", self._output.title, error)
            self.failing = True
            return False
        return True
