"""Results on stdout."""

import errno
import logging
import os
import sys

from sleeprt.base.backlog import Backlog
from sleeprt.base.results import Epoch, changed, with_heart_rate
from sleeprt.base.stages import EPOCH_S
from sleeprt.outputs.formats import LineFormat
from sleeprt.outputs.output import Output
from sleeprt.sources.source import Source
from sleeprt.staging.steps import Step

log = logging.getLogger(__name__)

BACKLOG_LINES = 100_000
_FLUSH_TIMEOUT_S = 5.0


class StdoutOutput(Output):
    """A replay waits for its reader. A night in real time cannot, so there a thread does the writing."""

    title = "stdout"

    def __init__(
        self, line_format: LineFormat, source: Source, *, is_of_heart: bool, real_time: bool, after_disk: bool
    ) -> None:
        self._source, self._is_of_heart = source, is_of_heart
        self._newest: Epoch | None = None
        self.may_block = after_disk or not real_time
        self._format, self._backlog = line_format, Backlog() if real_time else None
        self.error: OSError | None = None
        self._behind = False
        self._send(line_format.header)

    def write(self, step: Step) -> None:
        form = self._format
        lines = [form.line(epoch) for epoch in step.results]
        if form.change:
            lines += map(form.change, step.changes)
        elif step.changes and not step.results and self._is_worth_a_line(step):
            lines.append(form.line(self._interim(step)))
        lines += map(form.mark, step.marks)
        self._send("".join(lines))
        self._newest = max([*step.results, *filter(None, [self._newest])], key=lambda e: e.onset_s, default=None)

    def _is_worth_a_line(self, step: Step) -> bool:
        """The end of a file needs none, since the output ends with it."""
        return self._source.live or any(change.cause != "the end" for change in step.changes)

    def _interim(self, step: Step) -> Epoch:
        """A line for a trigger that changes between two answers. It has a stage only if the signal is still good."""
        change = step.changes[-1]
        onset_s = round(change.at_s - EPOCH_S, 6)
        line = Epoch(
            index=int(change.at_s // EPOCH_S),
            onset_s=onset_s,
            time=self._source.time_at(onset_s),
            stage=None,
            probabilities=None,
            final=False,
            quality="unusable" if change.cause.startswith("no usable lead") else "gap",
            reason=change.cause,
            interim=True,
            triggers=list(step.triggers_on),
        )
        newest = self._newest
        if newest and (change.on or change.cause == "arousal"):
            answer = {key: getattr(newest, key) for key in ("stage", "probabilities", "quality", "reason")}
            line = changed(line, **answer)
        return with_heart_rate(line, None) if self._is_of_heart else line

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
