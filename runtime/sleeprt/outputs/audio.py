"""Cues' sounds on the system's default output, scheduled on that device's clock."""

import logging
import math
import threading
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sleeprt.acting.cue_rules import CueRule
from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError, needing_extra
from sleeprt.sleep.results import Cue

log = logging.getLogger(__name__)

LONGEST_SOUND_S = 600.0
_LATEST_S = 0.02  # a sound that would start later than this is not played
_DRIFT = 1e-3  # the largest relative drift between the device's clock and this machine's
_FADE_S = 0.01  # a sound that is cut off would click
_SILENT_DEVICE_S, _RETRY_S = 1.0, 3.0


@dataclass(eq=False)
class Voice:
    rule: str
    samples: Floats  # (frames, channels)
    start_s: float  # on time.perf_counter
    next_frame: int = 0
    has_begun: bool = False
    is_stopped: bool = False

    def stop(self) -> None:
        self.is_stopped = True


class Speaker:
    """A sham is played as silence, so that nothing but the log tells it from a real cue."""

    def __init__(self, rules: Sequence[CueRule]) -> None:
        with needing_extra("audio", "A cue's sound"):
            try:
                import sounddevice
                import soundfile
            except OSError as error:
                raise InputError(
                    f"A cue's sound cannot be played ({error}). On Debian, install libportaudio2."
                ) from error
        self._library = sounddevice
        self._voices: list[Voice] = []
        self._stop = threading.Event()
        try:
            device = sounddevice.query_devices(kind="output")
            self._rate_hz, self._n_channels = (
                device["default_samplerate"],
                min(2, device["max_output_channels"]),
            )
            self._sounds = {
                (rule.name, path.name): self._read(soundfile, path)
                for rule in rules
                for path in rule.playlist()
            }
            self._stream: Any = self._open()
        except sounddevice.PortAudioError as error:
            raise InputError(
                f"No audio device can play the cues ({error}). Connect one, or leave sound out."
            ) from error
        self._watchdog = threading.Thread(target=self._keep_open, daemon=True)
        self._watchdog.start()

    def _read(self, soundfile: Any, path: Path) -> Floats:
        try:
            if soundfile.info(path).duration > LONGEST_SOUND_S:
                raise InputError(
                    f"{path} lasts over {LONGEST_SOUND_S / 60:g} minutes. Give a shorter sound."
                )
            samples, rate_hz = soundfile.read(path, always_2d=True)
        except (soundfile.SoundFileError, TypeError) as error:
            raise InputError(
                f"{path} cannot be read as a sound ({error}). Save it as WAV."
            ) from error
        if not (len(samples) and np.isfinite(samples).all()):
            raise InputError(f"{path} holds no sound. Save it again as WAV.")
        if samples.shape[1] != self._n_channels:
            samples = samples.mean(axis=1, keepdims=True).repeat(self._n_channels, axis=1)
        if rate_hz != self._rate_hz:
            n_out = max(2, round(len(samples) * self._rate_hz / rate_hz))
            samples = np.fft.irfft(
                np.fft.rfft(samples, axis=0, norm="forward"), n_out, axis=0, norm="forward"
            )
        return np.asarray(samples, np.float32)

    def _open(self) -> Any:
        stream = self._library.OutputStream(
            self._rate_hz,
            channels=self._n_channels,
            dtype="float32",
            latency="low",
            callback=self._fill,
        )
        self._filled_s, self.latency_s = time.perf_counter(), float(stream.latency)
        self._clock_offset_s = -math.inf
        stream.start()
        return stream

    def _keep_open(self) -> None:
        """A headset that is unplugged, or a sound server that restarts, must not silence the rest
        of the night.
        """
        has_failed = False
        while not self._stop.wait(_RETRY_S if has_failed else _SILENT_DEVICE_S):
            if (time.perf_counter() - self._filled_s > _SILENT_DEVICE_S) != has_failed:
                has_failed = not has_failed
                log.warning(
                    "the audio device %s",
                    "has failed; cues go on without sound" if has_failed else "works again",
                )
            if has_failed:
                self._close_stream()
                try:
                    (
                        self._library._terminate(),
                        self._library._initialize(),
                    )  # makes PortAudio rescan devices
                    self._stream = self._open()
                except self._library.PortAudioError:
                    continue

    def play(self, cue: Cue, moment_s: float) -> Voice:
        """`moment_s` is on `time.perf_counter`.

        Makes no call to the device, since a failed one can block.
        """
        samples = self._sounds[cue.cue, cue.sound or ""]
        gain = 0.0 if cue.sham else cue.volume or 1.0
        voice = Voice(cue.cue, samples * np.float32(gain), moment_s)
        self._voices = [
            *(
                each
                for each in self._voices
                if each.next_frame < len(each.samples)
                and not (each.is_stopped and not each.has_begun)
            ),
            voice,
        ]
        return voice

    def stop(self, rules: Collection[str]) -> None:
        for voice in self._voices:
            if voice.rule in rules:
                voice.stop()

    def _fill(self, out: Floats, n_frames: int, clock: Any, _: object) -> None:
        self._filled_s = time.perf_counter()
        out.fill(0)
        # A late callback understates the offset of the device's clock, so keep a slowly decaying
        # maximum.
        self._clock_offset_s = max(
            self._clock_offset_s - _DRIFT * n_frames / self._rate_hz,
            clock.currentTime - self._filled_s,
        )
        has_clock = clock.outputBufferDacTime and clock.currentTime
        heard_s = (
            clock.outputBufferDacTime - self._clock_offset_s
            if has_clock
            else self._filled_s + self.latency_s
        )
        for voice in self._voices:
            first = 0 if voice.has_begun else round((voice.start_s - heard_s) * self._rate_hz)
            if not voice.has_begun and (voice.is_stopped or first < -_LATEST_S * self._rate_hz):
                voice.next_frame = len(voice.samples)
            if first >= n_frames or voice.next_frame >= len(voice.samples):
                continue
            piece = voice.samples[voice.next_frame :][: n_frames - max(first, 0)]
            voice.has_begun, voice.next_frame = True, voice.next_frame + len(piece)
            if voice.is_stopped:
                fade = np.linspace(1, 0, min(len(piece), round(_FADE_S * self._rate_hz)))
                piece, voice.next_frame = piece[: len(fade)] * fade[:, None], len(voice.samples)
            out[max(first, 0) :][: len(piece)] += piece

    def _close_stream(self) -> None:
        stream, self._stream, self._voices = self._stream, None, []
        if stream is not None:
            stream.close()

    def close(self) -> None:
        self._stop.set()
        closer = threading.Thread(
            target=self._close_stream, daemon=True
        )  # a device that has gone can block for ever
        closer.start()
        for thread in (closer, self._watchdog):
            thread.join(2)
