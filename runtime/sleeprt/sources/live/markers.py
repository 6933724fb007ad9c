"""An LSL marker stream, which may come late, go and return."""

import logging
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.sources.live.inlets import RESOLVE_S, identity_of
from sleeprt.sources.live.liblsl import load_pylsl

log = logging.getLogger(__name__)

_BUFFER_HUNDREDS = 1000  # of markers, which liblsl keeps while we read a burst


def _as_text(cell: object, is_single: bool) -> str:
    """A number keeps every digit that its sender's precision has."""
    if isinstance(cell, float):
        return np.format_float_positional(np.float32(cell) if is_single else cell, trim="-")
    return str(cell)


class MarkerListener:
    def __init__(self, spec: str, on_marker: Callable[[str], None]) -> None:
        kind, _, self._name = spec.partition(":")
        if kind.lower() != "lsl" or not self._name:
            raise InputError(
                f"--markers is {spec!r}. Give lsl:NAME, with the name of a marker stream."
            )
        self._lsl, self._on_marker, self._stop = load_pylsl(), on_marker, threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        said = ""
        while not self._stop.is_set():
            found = [
                each
                for each in self._lsl.resolve_streams(RESOLVE_S)
                if identity_of(each).answers_to(self._name)
            ]
            found = [each for each in found if self._holds_markers(each)]
            if len(found) == 1:
                self._listen(found[0])
                said = ""
            elif said != (
                state := "are several marker streams" if found else "is no marker stream"
            ):
                log.warning("there %s named %r; still searching", said := state, self._name)
            self._stop.wait(0.5)

    def _holds_markers(self, info: Any) -> bool:
        """Some senders declare a rate for their markers.

        A signal of the same name is still no marker stream.
        """
        is_text = info.channel_format() == self._lsl.cf_string
        return (
            is_text
            or not info.nominal_srate()
            or bool(re.search("marker|event|trigger", info.type(), re.IGNORECASE))
        )

    def _listen(self, info: Any) -> None:
        inlet = self._lsl.StreamInlet(info, max_buflen=_BUFFER_HUNDREDS, recover=False)
        is_single = info.channel_format() == self._lsl.cf_float32
        with suppress(self._lsl.util.LostError, self._lsl.util.TimeoutError):
            inlet.open_stream(2.0)
            log.info("taking marks from %r", self._name)
            while not self._stop.is_set():
                with suppress(UnicodeDecodeError):
                    if cells := inlet.pull_sample(0.2)[0]:
                        self._on_marker(" ".join(_as_text(cell, is_single) for cell in cells))

    def close(self) -> None:
        self._stop.set()
        self._thread.join(3)
