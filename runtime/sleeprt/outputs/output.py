"""What every output offers, and the guard that keeps a failing one from ending the night."""

import logging
from collections.abc import Callable

from sleeprt.staging.steps import Step

log = logging.getLogger(__name__)


class Output:
    title = "output"

    def write(self, step: Step) -> None:
        raise NotImplementedError

    def on_trigger_change(self, step: Step) -> None:
        """For what cannot wait until the outputs before this one have written the step."""

    def tick(self, now: Step) -> None:
        """About once a second, between epochs."""

    def close(self) -> None:
        """The night has ended."""


class Guarded(Output):
    """A failing output is reported once and tried again. It never stops the staging."""

    def __init__(self, output: Output) -> None:
        self._output = output
        self.failing = False

    def write(self, step: Step) -> None:
        if self._attempt(lambda: self._output.write(step)) and self.failing:
            log.warning("%s works again", self._output.title)
            self.failing = False

    def on_trigger_change(self, step: Step) -> None:
        self._attempt(lambda: self._output.on_trigger_change(step))

    def tick(self, now: Step) -> None:
        self._attempt(lambda: self._output.tick(now))

    def close(self) -> None:
        self._attempt(self._output.close)

    def _attempt(self, action: Callable[[], None]) -> bool:
        try:
            action()
        except Exception as error:
            if not self.failing:
                log.warning("%s failed (%s); staging goes on", self._output.title, error)
            self.failing = True
            return False
        return True
