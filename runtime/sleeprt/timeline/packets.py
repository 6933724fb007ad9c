"""Gather small packets while no answer can be due. A pass down the pipeline costs far more than a few samples do."""

import math

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.timeline.stamps import JUMP_S

_LONGEST_S = 1.0
_STEADY_S = 0.25


class Packets:
    def __init__(self, rate_hz: float) -> None:
        self._period_s = 1 / rate_hz
        self._samples: list[Floats] = []
        self._stamps: list[Floats] = []
        self._kept_s = self._room_s = 0.0
        self._passed_stamp_s: float | None = None

    def keep(self, samples: Floats, stamps: Floats | None) -> bool:
        """Take a copy, unless the packet could complete a window or its stamps say something new."""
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
