"""Hand each event to the outputs, so that none that is stuck can hold up a trigger."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from sleeprt.base.backlog import Backlog
from sleeprt.outputs.output import Guarded, Output
from sleeprt.staging.events import Event, Signal, Tick, of_type

log = logging.getLogger(__name__)

MOST_WAITING_BYTES = 512 << 20
_STUCK_S = 10.0


class Delivery:
    """An output that `may_block` gets its events after the others.

    In real time, it gets them on another thread.
    """

    def __init__(self, *, real_time: bool) -> None:
        self._prompt: list[Guarded] = []
        self._slow: list[Guarded] = []
        self._backlog = Backlog() if real_time else None
        self._has_dropped = False

    def add(self, output: Output) -> None:
        (self._slow if output.may_block else self._prompt).append(Guarded(output))

    def write(self, events: Sequence[Event]) -> None:
        for output in self._prompt:
            output.write(events)
        if self._backlog is not None and len(self._backlog):
            events = self._for_slow_disk(events, len(self._backlog))
        if events:
            self._later(lambda output: output.write(events))

    def _for_slow_disk(self, events: Sequence[Event], n_waiting: int) -> Sequence[Event]:
        if isinstance(
            tick := events[0], Tick
        ):  # the open epoch comes again, but late samples do not
            return [replace(tick, raw=None)] if tick.overdue else []
        n_bytes = sum(
            window.samples.nbytes
            for signal in of_type(Signal, events)
            for window in signal.raw.windows
        )
        if n_waiting * n_bytes <= MOST_WAITING_BYTES:
            return events
        if not self._has_dropped:
            log.warning("the disk does not keep up; the signal is not recorded until it does")
        self._has_dropped = True
        return [event for event in events if not isinstance(event, Signal)]

    def failing(self) -> list[str]:
        """The titles of the outputs that fail, or that have been stuck for a while.

        From any thread.
        """
        is_stuck = self._backlog is not None and self._backlog.busy_s > _STUCK_S
        return [each.title for each in self._prompt if each.failing] + [
            each.title for each in self._slow if each.failing or is_stuck
        ]

    def close(self, now: Tick) -> bool:
        """False if an output was still failing, or signal was dropped."""
        self._later(lambda output: output.write([now]))
        self._later(Guarded.close)
        for output in self._prompt:
            output.close()
        if self._backlog is not None:
            self._backlog.close()
        return not (
            self._has_dropped or any(output.failing for output in (*self._prompt, *self._slow))
        )

    def _later(self, action: Callable[[Guarded], None]) -> None:
        def on_each() -> None:
            for output in self._slow:
                action(output)

        if self._backlog is None:
            on_each()
        elif self._slow:
            self._backlog.put(on_each)
