"""Results on stdout."""

import errno
import logging
import os
import sys

from sleeprt.base.backlog import Backlog
from sleeprt.outputs.formats import LineFormat
from sleeprt.outputs.output import Output
from sleeprt.staging.steps import Step

log = logging.getLogger(__name__)

BACKLOG_LINES = 100_000
_FLUSH_TIMEOUT_S = 5.0


class StdoutOutput(Output):
    """A replay waits for its reader. A night in real time cannot, so there a thread does the writing."""

    title = "stdout"

    def __init__(self, line_format: LineFormat, *, real_time: bool, after_disk: bool) -> None:
        self.may_block = after_disk or not real_time
        self._format, self._backlog = line_format, Backlog() if real_time else None
        self.error: OSError | None = None
        self._behind = False
        self._send(line_format.header)

    def write(self, step: Step) -> None:
        form = self._format
        self._send(
            "".join((*map(form.line, step.results), *map(form.change, step.changes), *map(form.mark, step.marks)))
        )

    @property
    def is_reader_gone(self) -> bool:
        """Whether the error only means that the reader, a pipe or a terminal, has closed."""
        return self.error is not None and self.error.errno in (errno.EPIPE, errno.EIO)

    def close(self) -> None:
        if self._backlog is not None:
            self._backlog.close(_FLUSH_TIMEOUT_S)

    def _send(self, text: str) -> None:
        if self._backlog is None:
            self._put(text)
        elif text and len(self._backlog) < BACKLOG_LINES:
            if len(self._backlog) > 100 and not self._behind:
                log.warning("whatever reads stdout has fallen behind; keeping up to %d lines for it", BACKLOG_LINES)
                self._behind = True
            self._backlog.put(lambda: self._put(text))

    def _put(self, text: str) -> None:
        # Unbuffered: each line is out at once, and a closed pipe leaves nothing to flush at exit.
        content = text.encode(sys.stdout.encoding, "replace")
        try:
            while content and self.error is None:
                content = content[os.write(sys.stdout.fileno(), content) :]
        except OSError as error:
            self.error = error
