"""Gather small packets while no answer can be due. A pass down the pipeline costs far more than a few samples do."""

import math

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.state import State, optional, shaped
from sleeprt.timeline.stamps import JUMP_S

_LONGEST_S = 1.0
_STEADY_S = 0.25
_OPENING_STEPS, _OPENING_S = 4, 25.0
_FAR_APART = 200  # periods per sample; stamps in ms give 1000


class Packets:
    def __init__(self, rate_hz: float) -> None:
        self._period_s = 1 / rate_hz
        self._samples: list[Floats] = []
        self._stamps: list[Floats] = []
        self._kept_s = self._room_s = 0.0
        self._passed_stamp_s: float | None = None

    def keep(self, samples: Floats, stamps: Floats | None) -> bool:
        """Take a copy, unless the packet could complete a window or its stamps jump."""
        kept_s = self._kept_s + len(samples) * self._period_s
        if kept_s >= self._room_s or (stamps is None) != (self._passed_stamp_s is None):
            return False
        if stamps is not None and self._passed_stamp_s is not None:
            if not math.isclose(stamps.item(-1) - self._passed_stamp_s, kept_s, abs_tol=_STEADY_S):
                return False
            self._stamps.append(stamps.copy())
        self._samples.append(samples.copy())
        self._kept_s = kept_s
        return True

    def release(self) -> list[tuple[Floats, Floats | None]]:
        """What was kept, as one packet or none."""
        samples, stamps, self._samples, self._stamps, self._kept_s = self._samples, self._stamps, [], [], 0.0
        self._room_s = 0.0
        return [(np.concatenate(samples), np.concatenate(stamps) if stamps else None)] if samples else []

    def passed(self, stamps: Floats | None, safe_to_buffer_s: float) -> None:
        """After a packet that was not kept. The timeline cuts nothing in the next `safe_to_buffer_s`."""
        self._passed_stamp_s = None if stamps is None else stamps.item(-1)
        self._room_s = min(_LONGEST_S, safe_to_buffer_s - JUMP_S - _STEADY_S)

    def snapshot(self) -> State:
        kept = {"samples": self._samples, "stamps": self._stamps}
        times = {"kept_s": self._kept_s, "room_s": self._room_s, "passed_stamp_s": self._passed_stamp_s}
        return {**{name: np.concatenate(each) if each else None for name, each in kept.items()}, **times}

    def restore(self, state: State) -> None:
        self._samples = [] if state["samples"] is None else [shaped(state["samples"], -1, -1)]
        self._stamps = [] if state["stamps"] is None else [shaped(state["stamps"], len(state["samples"]))]
        self._kept_s, self._room_s = float(state["kept_s"]), float(state["room_s"])
        self._passed_stamp_s = optional(float, state["passed_stamp_s"])


class FirstPackets:
    """Holds a night's first packets until their stamps show that they count seconds."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self.is_over = rate_hz, False
        self._held: list[tuple[Floats, Floats | None]] = []
        self._given: list[tuple[int, float]] = []  # the count of samples so far, and a new stamp

    def take(
        self, samples: Floats, stamps: Floats | None, given: slice = slice(None)
    ) -> list[tuple[Floats, Floats | None]]:
        """The packets that may go on. `given` selects the driver's own stamps from inferred ones."""
        n_before = sum(len(held) for held, _ in self._held)
        self._held.append((samples.copy(), None if stamps is None else stamps.copy()))
        if stamps is None:
            return self.release()
        for count, stamp in zip(range(n_before, n_before + len(stamps))[given], stamps[given], strict=True):
            if math.isfinite(stamp) and (not self._given or stamp != self._given[-1][1]):
                self._given.append((count, float(stamp)))
            if len(self._given) > _OPENING_STEPS:
                break
        counts, steps = np.diff(np.reshape(self._given, (-1, 2)), axis=0).T
        is_far = steps * self._rate_hz > _FAR_APART * counts
        if is_far.all() and len(steps) < _OPENING_STEPS and n_before + len(samples) < _OPENING_S * self._rate_hz:
            return []
        if len(steps) > 1 and is_far.all():
            self._held, self._given = [], []
            step = np.median(steps / counts)
            raise InputError(f"timestamps step by {step:g} a sample at {self._rate_hz:g} Hz. Give them in seconds.")
        return self.release()

    def release(self) -> list[tuple[Floats, Floats | None]]:
        held, self._held, self.is_over = self._held, [], True
        return held

    def snapshot(self) -> State:
        """Only packets with stamps are ever held."""
        held = [np.concatenate(each) for each in zip(*self._held, strict=True)]
        return {"is_over": self.is_over, "held": held, "given": self._given}

    def restore(self, state: State) -> None:
        self.is_over, held = bool(state["is_over"]), state["held"]
        self._held = [(shaped(held[0], -1, -1), shaped(held[1], len(held[0])))] if held else []
        self._given = [(int(count), float(stamp)) for count, stamp in state["given"]]
