"""Samples on standard input, as interleaved little-endian 32-bit floats."""

import os
import queue
import socket
import sys
import threading
from collections.abc import Callable, Iterator

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_CHANNELS
from sleeprt.sources.live.device import LONGEST_PAUSE_S, LiveSource
from sleeprt.sources.source import Channel, Groups, Input, distinct
from sleeprt.sources.streams import Identity

_READ_BYTES = 1 << 16
_MOST_READS_WAITING = 64  # then the writer waits, so nothing is lost however fast it is


class StdinSource(LiveSource):
    """Samples are timed by their count. After a stall, they go on from the present."""

    kind = "stdin"

    def __init__(self, spec: str, rate_hz: float | None) -> None:
        labels = [label.strip() for label in spec.split(",")]
        if not (rate_hz and all(labels)) or len(labels) > MAX_CHANNELS:
            raise InputError(
                "Standard input needs each channel's label, and their rate: --source "
                "stdin:C4-M1,EOG --rate 256."
            )
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError(
                "Standard input is no pipe. Send the samples: DEVICE | sleeprt stream."
            )
        channels = distinct(Channel(label, rate_hz) for label in labels)
        super().__init__(
            "standard input", Identity("stdin", "", "", socket.gethostname()), channels
        )
        self._places = {channel.label: at for at, channel in enumerate(channels)}

    def events(
        self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Input]:
        (columns,) = groups
        places = [self._places[self.channels[column].label] for column in columns]
        row_bytes = 4 * len(self._places)
        self._open_intake(columns)
        reads: queue.Queue[bytes] = queue.Queue(_MOST_READS_WAITING)
        threading.Thread(target=_read_to_end, args=(reads,), daemon=True).start()

        pending = b""
        first_s = 0.0
        n_rows = 0
        while True:
            try:
                content = reads.get(timeout=LONGEST_PAUSE_S)
            except queue.Empty:
                yield from self._without_samples(is_connected=True)
                continue
            if not content:
                yield from self._intake.release()
                return
            pending += content
            n_whole = len(pending) // row_bytes
            if not n_whole:
                continue
            table = np.frombuffer(pending, "<f4", n_whole * len(self._places)).reshape(n_whole, -1)
            pending = pending[n_whole * row_bytes :]
            if self.link == "lost":
                first_s = (self.present_stamp_s() or 0.0) - self.clock.offset_s
                n_rows = 0
            stamps = first_s + np.arange(n_rows, n_rows + n_whole) / self._present_rate_hz
            n_rows += n_whole
            yield from self._received(table[:, places].astype(float), stamps, due_in_s) or [None]


def _read_to_end(reads: queue.Queue[bytes]) -> None:
    """On a thread, since no portable call waits for a pipe with a time limit."""
    try:
        while content := os.read(sys.stdin.fileno(), _READ_BYTES):
            reads.put(content)
    finally:
        reads.put(b"")
