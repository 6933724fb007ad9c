"""A stand-in for a sound card, behind real PortAudio."""

import ctypes.util
import fcntl
import importlib.util
import os
import threading
import time

import numpy as np
import pylsl
import pytest

AUDIO_HZ = 44_100
needs_audio = pytest.mark.skipif(
    not (ctypes.util.find_library("portaudio") and importlib.util.find_spec("sounddevice")),
    reason="needs the audio extra, and `make system-tools`",
)


class PipeDevice:
    """ALSA's file device on a pipe, which this drains in real time as a sound card would."""

    def __init__(self, folder, monkeypatch):
        os.mkfifo(pipe := folder / "speaker")
        (folder / "alsa.conf").write_text(
            f'pcm.!default {{ type file; file "{pipe}"; format raw; slave.pcm {{ type null }} }}\n'
        )
        monkeypatch.setenv("ALSA_CONFIG_PATH", str(folder / "alsa.conf"))
        self._pipe = os.open(pipe, os.O_RDWR | os.O_NONBLOCK)
        fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, 4096)
        self.loud_at_s, self.is_draining, self._stop = [], True, threading.Event()
        self._thread = threading.Thread(target=self._drain)
        self._thread.start()

    def _drain(self):
        last_s = time.monotonic()
        while not self._stop.wait(0.003):
            n_frames = int((time.monotonic() - last_s) * AUDIO_HZ)
            last_s += n_frames / AUDIO_HZ
            try:
                if self.is_draining and any(os.read(self._pipe, 8 * n_frames)):
                    self.loud_at_s.append(pylsl.local_clock())
            except BlockingIOError:
                continue

    def sounds_s(self):
        bouts = np.split(self.loud_at_s, np.flatnonzero(np.diff(self.loud_at_s) > 0.3) + 1)
        return [(bout[0], bout[-1]) for bout in bouts if len(bout)]

    def close(self):
        self._stop.set()
        self._thread.join()
        os.close(self._pipe)
