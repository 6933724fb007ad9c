"""Work that can block, such as a write to a terminal or a disk, done in order on a thread of its
own.
"""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

_MOST_LOG_LINES = 10_000


class Backlog:
    def __init__(self) -> None:
        self._work: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._began_s: float | None = None
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def __len__(self) -> int:
        return self._work.qsize()

    @property
    def busy_s(self) -> float:
        """How long the current job has been running."""
        began_s = self._began_s
        return 0.0 if began_s is None else time.monotonic() - began_s

    def put(self, work: Callable[[], object]) -> None:
        self._work.put(work)

    def close(self, patience_s: float | None = None) -> None:
        """Wait for the queued jobs, but give up if none finishes within `patience_s`."""
        self._work.put(None)
        waiting = -1
        while self._thread.is_alive() and waiting != len(self):
            waiting = len(self)
            self._thread.join(patience_s)

    def _drain(self) -> None:
        for work in iter(self._work.get, None):
            self._began_s = time.monotonic()
            work()
            self._began_s = None


@contextmanager
def logging_in_background(logger: logging.Logger) -> Iterator[None]:
    """Log from another thread, since Ctrl-S or a stalled SSH link blocks any write to
    the terminal.
    """
    handlers, backlog = logger.handlers, Backlog()

    class Queued(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if len(backlog) < _MOST_LOG_LINES:
                for handler in handlers:
                    backlog.put(partial(handler.emit, record))

    logger.handlers = [Queued()] if handlers else []
    try:
        yield
    finally:
        logger.handlers = handlers
        backlog.close(patience_s=2.0)
