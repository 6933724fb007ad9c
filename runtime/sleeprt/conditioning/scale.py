"""A running robust amplitude, so that units and gain do not matter."""

from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterable

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.card import Band
from sleeprt.conditioning.filters import causal_filter

GAIN_CHANGE = 20.0
GAIN_CHANGE_EPOCHS = 3


def sizes_of(samples: Floats) -> tuple[float, float]:
    """The interquartile range, and the largest absolute value."""
    quarter, ordered = len(samples) // 4, samples.astype(np.float32)
    ordered.sort()
    return ordered.item(-quarter - 1) - ordered.item(quarter), max(ordered.item(-1), -ordered.item(0))


def band_amplitude(epoch: Floats) -> float:
    """The interquartile range from 0.5 to 24 Hz."""
    return sizes_of(causal_filter(None, epoch, Band("", 0.5, 24), 1440))[0]


class RunningScale:
    """The median of the last `n_epochs` amplitudes."""

    def __init__(self, n_epochs: int, amplitudes: Iterable[float] = ()) -> None:
        self.amplitudes = deque(amplitudes, maxlen=n_epochs)
        self._sorted = sorted(self.amplitudes)

    @property
    def value(self) -> float | None:
        n = len(self._sorted)
        return (self._sorted[n // 2] + self._sorted[(n - 1) // 2]) / 2 if n else None

    def add(self, amplitude: float) -> None:
        if len(self.amplitudes) == self.amplitudes.maxlen:
            del self._sorted[bisect_left(self._sorted, self.amplitudes[0])]
        self.amplitudes.append(amplitude)
        insort(self._sorted, amplitude)
        scale = self._sorted[len(self._sorted) // 2]
        if not scale / GAIN_CHANGE < amplitude < scale * GAIN_CHANGE:
            self._follow_gain_change(scale)

    def _follow_gain_change(self, scale: float) -> None:
        # No sleeper changes this much: the gain or the unit has, and the old amplitudes mislead.
        recent = list(self.amplitudes)[-GAIN_CHANGE_EPOCHS:]
        if min(recent) >= scale * GAIN_CHANGE or max(recent) <= scale / GAIN_CHANGE:
            self.amplitudes = deque(recent, maxlen=self.amplitudes.maxlen)
            self._sorted = sorted(recent)
