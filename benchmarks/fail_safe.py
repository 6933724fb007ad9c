"""A night in real time over LSL whose trigger is on, and the faults that must turn it off.

Linux only.
"""

import os
import pty
import signal
import subprocess
import tempfile
import termios
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import SLEEPRT

from sleeprt.base import Floats
from sleeprt.sources import load_pylsl

RATE_HZ, PACKET = 128, 8
FAULTS = (
    "a silent device",
    "stamps that stand still",
    "a driver that repeats its last sample",
    "a driver that repeats its last packet",
    "a silent device, and a terminal blocked by Ctrl-S",
    "a silent device, and a disk that hangs",
    "a lead that goes to the rail",
    "SIGHUP",
    "Ctrl-Z",
)


class Device:
    """Sends its first `ahead_s` at once, and the rest in real time, until it is given a `fault`."""

    def __init__(self, eeg: Floats, ahead_s: float) -> None:
        lsl, self.name = load_pylsl(), f"bed-{uuid.uuid4().hex[:10]}"
        self._outlet = lsl.StreamOutlet(
            lsl.StreamInfo(self.name, "EEG", 1, RATE_HZ, "double64", self.name)
        )
        self._eeg, self._n_ahead, self.fault = eeg[:, None].copy(), round(ahead_s * RATE_HZ), ""
        self.stop, self.thread = threading.Event(), threading.Thread(target=self._send)

    def _send(self) -> None:
        if not self._outlet.wait_for_consumers(60):
            return
        stamps = (
            load_pylsl().local_clock() + (np.arange(len(self._eeg)) + 1 - self._n_ahead) / RATE_HZ
        )
        if self._n_ahead:
            self._outlet.push_chunk(self._eeg[: self._n_ahead], stamps[: self._n_ahead].tolist())
        began_s, good = time.monotonic(), np.arange(self._n_ahead - PACKET, self._n_ahead)
        for first in range(self._n_ahead, len(stamps) - PACKET, PACKET):
            if self.stop.wait(
                max(0, began_s + (first + PACKET - self._n_ahead) / RATE_HZ - time.monotonic())
            ):
                return
            rows = times = np.arange(first, first + PACKET)
            if "still" in self.fault:
                times = good[[-1] * PACKET]
            elif "repeats" in self.fault:
                rows = times = good if "packet" in self.fault else good[[-1] * PACKET]
            elif "silent" in self.fault:
                continue
            else:
                good = rows
            self._outlet.push_chunk(
                self._eeg[rows] * 0 + 1000 if "rail" in self.fault else self._eeg[rows],
                stamps[times].tolist(),
            )


@dataclass(frozen=True)
class Night:
    device: Device
    stager: "subprocess.Popen[bytes]"
    markers: Any
    terminal: int
    folder: Path

    def inlet(self, name: str) -> Any:
        return _inlet(name, self.device)


def _inlet(name: str, device: Device) -> Any:
    lsl = load_pylsl()
    found = lsl.resolve_bypred(f"name='{name}' and contains(source_id,'{device.name}')", 1, 60)
    inlet = lsl.StreamInlet(found[0], recover=False)
    inlet.open_stream(20)
    return inlet


@contextmanager
def night_with_trigger_on(eeg: Floats, ahead_s: float = 35.0, *flags: str) -> Iterator[Night]:
    device, (_keyboard, terminal) = Device(eeg, ahead_s), pty.openpty()
    with tempfile.TemporaryDirectory() as folder:
        command = [
            *SLEEPRT,
            "stream",
            "--source",
            f"lsl:{device.name}",
            "--wait",
            "60",
            "--publish",
            "--out",
            folder,
        ]
        command += ["--record", "--trigger", "any=W+NREM+REM", *flags]
        heed_hang_up = partial(
            signal.signal, signal.SIGHUP, signal.SIG_DFL
        )  # even if this runs under nohup
        with subprocess.Popen(
            command, stdout=terminal, stderr=terminal, preexec_fn=heed_hang_up
        ) as stager:
            try:
                markers = _inlet("sleeprt-trigger", device)
                device.thread.start()
                assert markers.pull_sample(60)[0] == ["any on"]
                yield Night(device, stager, markers, terminal, Path(folder))
            finally:
                stager.kill()
                device.stop.set()
                if device.thread.is_alive():
                    device.thread.join()
                for descriptor in (_keyboard, terminal):
                    os.close(descriptor)


def seconds_until_off(fault: str, eeg: Floats) -> float:
    with night_with_trigger_on(eeg) as night:
        if "Ctrl-S" in fault:
            termios.tcflow(night.terminal, termios.TCOOFF)
        if "disk" in fault:  # opening a pipe that nobody reads blocks as a dead network drive does
            while not all(
                (night.folder / name).exists() for name in ("triggers.jsonl", "signal.edf")
            ):
                time.sleep(0.05)
            os.mkfifo(night.folder / f".state.npz.{night.stager.pid}.part")
            (night.folder / "signal.edf").unlink()
            os.mkfifo(night.folder / "signal.edf")
        time.sleep(1.5)
        began_s, night.device.fault = time.monotonic(), fault
        if number := {"SIGHUP": signal.SIGHUP, "Ctrl-Z": signal.SIGTSTP}.get(fault):
            night.stager.send_signal(number)
        return (
            time.monotonic() - began_s
            if night.markers.pull_sample(20)[0] == ["any off"]
            else np.inf
        )
