"""Results on stdout."""

import logging
import os
import queue
import sys
import threading

from sleeprt.outputs.formats import LineFormat
from sleeprt.outputs.output import Output
from sleeprt.staging.steps import Step

log = logging.getLogger(__name__)

BACKLOG_LINES = 100_000
_LAST_CALL_S = 5.0


class StdoutOutput(Output):
    """A replay waits for its reader. A live stream cannot, so there a thread does the writing."""

    title = "stdout"

    def __init__(self, line_format: LineFormat, *, live: bool) -> None:
        self._format = line_format
        self.error: OSError | None = None
        self._behind = False
        self._backlog: queue.Queue[str | None] = queue.Queue(BACKLOG_LINES)
        self._writer = threading.Thread(target=self._drain, daemon=True) if live else None
        self._put(line_format.header)
        if self._writer:
            self._writer.start()

    def write(self, step: Step) -> None:
        text = "".join((*map(self._format.line, step.results), *map(self._format.change, step.changes)))
        if self._writer is None:
            self._put(text)
            return
        if self._backlog.qsize() > 100 and not self._behind:
            log.warning("whatever reads stdout has fallen behind; keeping up to %d lines for it", BACKLOG_LINES)
            self._behind = True
        if not self._backlog.full():
            self._backlog.put(text)

    def close(self) -> None:
        if self._writer and not self._backlog.full():
            self._backlog.put(None)
            waiting = -1
            while self._writer.is_alive() and waiting != self._backlog.qsize():
                waiting = self._backlog.qsize()
                self._writer.join(_LAST_CALL_S)

    def _drain(self) -> None:
        for text in iter(self._backlog.get, None):
            self._put(text)

    def _put(self, text: str) -> None:
        # Unbuffered: each line is out at once, and a closed pipe leaves nothing to flush at exit.
        content = text.encode(sys.stdout.encoding, "replace")
        try:
            while content and self.error is None:
                content = content[os.write(sys.stdout.fileno(), content) :]
        except OSError as error:
            self.error = error
