"""What every output offers, and the guard that keeps a failing one from ending the night."""

import logging
from collections.abc import Sequence

from sleeprt.staging.events import Event, Tick

log = logging.getLogger(__name__)


class Output:
    title = "output"
    may_block = True  # whether a write can stall, as one to a disk or a terminal can

    def write(self, events: Sequence[Event]) -> None:
        """These became known together."""
        raise NotImplementedError

    def close(self) -> None:
        """The night has ended."""


class Guarded(Output):
    """A failing output is reported once and tried again. It never stops the staging."""

    def __init__(self, output: Output) -> None:
        self._output = output
        self.title = output.title
        self.failing = False

    def write(self, events: Sequence[Event]) -> None:
        try:
            self._output.write(events)
        except Exception as error:
            if not self.failing:
                log.warning("%s failed (%s); staging goes on", self.title, error)
            self.failing = True
            return
        if self.failing and not isinstance(events[0], Tick):  # a tick may have asked nothing of it
            log.warning("%s works again", self.title)
            self.failing = False

    def close(self) -> None:
        try:
            self._output.close()
        except Exception as error:
            log.warning(
                "%s %s (%s)", self.title, "is incomplete" if self.failing else "failed", error
            )
            self.failing = True
        else:
            self.failing = False
