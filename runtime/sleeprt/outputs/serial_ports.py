"""A byte at each cue's moment, for the trigger input of an amplifier."""

import logging
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from sleeprt.acting.cue_rules import CueRule
from sleeprt.base.errors import InputError, needing_extra
from sleeprt.sleep.results import Cue

log = logging.getLogger(__name__)

BAUD = 115_200
_RETRY_S = 3.0


class SerialPorts:
    """A port that fails is opened again in the background. The cues go on meanwhile."""

    def __init__(self, rules: Sequence[CueRule]) -> None:
        with needing_extra("serial", "A cue's serial="):
            import serial
        self._library = serial
        self._rules = {rule.name: rule for rule in rules}
        self._ports: dict[str, Any] = {}  # None while it has failed
        for name in dict.fromkeys(rule.serial for rule in rules if rule.serial):
            try:
                self._ports[name] = self._open(name)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"The serial port {name} cannot be opened ({error}). "
                    "Connect it, or check its name."
                ) from error
        self._stop = threading.Event()
        threading.Thread(target=self._keep_open, daemon=True).start()

    def _open(self, name: str) -> Any:
        return self._library.Serial(name, BAUD, write_timeout=0.005)

    def send(self, cue: Cue) -> None:
        rule = self._rules[cue.cue]
        if not rule.serial or (port := self._ports[rule.serial]) is None:
            return
        try:
            port.write(bytes([rule.sham_code if cue.sham else rule.code]))
        except OSError as error:
            log.warning("the serial port %s failed (%s); cues go on without it", rule.serial, error)
            self._ports[rule.serial] = None

    def _keep_open(self) -> None:
        while not self._stop.wait(_RETRY_S):
            for name in [name for name, port in self._ports.items() if port is None]:
                with suppress(OSError, ValueError):
                    self._ports[name] = self._open(name)
                    log.warning("the serial port %s works again", name)

    def close(self) -> None:
        self._stop.set()
        for port in filter(None, self._ports.values()):
            with suppress(OSError):
                port.close()
