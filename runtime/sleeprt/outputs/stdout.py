"""Results on stdout."""

import errno
import logging
import os
import sys
from collections.abc import Sequence

from sleeprt.acting.triggers import AROUSAL
from sleeprt.acting.watch import NO_USABLE_LEAD
from sleeprt.base.backlog import Backlog
from sleeprt.models.loading import card_of
from sleeprt.outputs.formats import line_format
from sleeprt.outputs.output import Output
from sleeprt.outputs.terminal import text_format
from sleeprt.sleep.results import Epoch, Mark, TriggerChange, changed, with_heart_rate
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S
from sleeprt.sources.source import Source
from sleeprt.staging.events import Event, Setup, of_type
from sleeprt.staging.pipeline import THE_END

log = logging.getLogger(__name__)

BACKLOG_LINES = 100_000
_FLUSH_TIMEOUT_S = 5.0


class StdoutOutput(Output):
    """A replay waits for its reader.

    A night in real time cannot, so there a thread does the writing.
    """

    title = "stdout"

    def __init__(
        self, format_name: str, source: Source, setup: Setup, *, real_time: bool, after_disk: bool
    ) -> None:
        self._source = source
        self._is_of_heart = card_of(setup.model).is_of_heart
        classes = CLASS_NAMES[setup.settings.classes]
        if format_name == "text":
            self._format = text_format(
                classes, source.time_at, live=source.live, with_heart_rate=self._is_of_heart
            )
        else:
            self._format = line_format(format_name, classes, with_heart_rate=self._is_of_heart)
        self._is_on = {trigger.name: False for trigger in setup.settings.triggers}
        self._newest: Epoch | None = None
        self.may_block = after_disk or not real_time
        self._backlog = Backlog() if real_time else None
        self.error: OSError | None = None
        self._behind = False
        self._send(self._format.header)

    def write(self, events: Sequence[Event]) -> None:
        form = self._format
        results = of_type(Epoch, events)
        changes = of_type(TriggerChange, events)
        self._is_on |= {change.trigger: change.on for change in changes}
        lines = list(map(form.line, results))
        if form.change:
            lines += map(form.change, changes)
        elif changes and not results and (self._source.live or changes[-1].cause != THE_END):
            lines.append(form.line(self._interim(changes[-1])))
        lines += map(form.mark, of_type(Mark, events))
        self._send("".join(lines))
        for epoch in results:
            if self._newest is None or epoch.onset_s >= self._newest.onset_s:
                self._newest = epoch

    def _interim(self, change: TriggerChange) -> Epoch:
        """A line for a trigger that changes between two answers.

        It has a stage only if the signal is still good.
        """
        onset_s = round(change.at_s - EPOCH_S, 6)
        line = Epoch(
            index=int(change.at_s // EPOCH_S),
            onset_s=onset_s,
            time=self._source.time_at(onset_s),
            stage=None,
            probabilities=None,
            final=False,
            quality="unusable" if change.cause.startswith(NO_USABLE_LEAD) else "gap",
            reason=change.cause,
            interim=True,
            triggers=[name for name, on in self._is_on.items() if on],
        )
        if self._newest and (change.on or change.cause == AROUSAL):
            answer = {
                key: getattr(self._newest, key)
                for key in ("stage", "probabilities", "quality", "reason")
            }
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
                log.warning(
                    "whatever reads stdout has fallen behind; keeping up to %d lines for it",
                    BACKLOG_LINES,
                )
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
