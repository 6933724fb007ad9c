"""A running robust amplitude, so that units and gain do not matter."""

from dataclasses import dataclass, field

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.conditioning.filters import causal_filter
from sleeprt.sleep.card import Band

GAIN_CHANGE = 20.0
GAIN_CHANGE_EPOCHS = 3


def sizes_of(samples: Floats) -> tuple[float, float]:
    """The interquartile range, and the largest absolute value."""
    quarter, ordered = len(samples) // 4, samples.astype(np.float32)
    ordered.sort()
    return ordered.item(-quarter - 1) - ordered.item(quarter), max(
        ordered.item(-1), -ordered.item(0)
    )


def band_amplitude(epoch: Floats) -> float:
    """The interquartile range from 0.5 to 24 Hz."""
    return sizes_of(causal_filter(None, epoch, Band("", 0.5, 24), 1440))[0]


@dataclass
class RunningScale:
    """The median of a lead's last amplitudes."""

    amplitudes: list[float] = field(default_factory=list)

    @property
    def value(self) -> float | None:
        ordered = sorted(self.amplitudes)
        count = len(ordered)
        return (ordered[count // 2] + ordered[(count - 1) // 2]) / 2 if count else None

    def add(self, amplitude: float, n_kept: int) -> None:
        self.amplitudes = [*self.amplitudes, amplitude][-n_kept:]
        recent = self.amplitudes[-GAIN_CHANGE_EPOCHS:]
        if max(self.amplitudes) < GAIN_CHANGE * min(self.amplitudes):
            return
        # No sleeper changes this much: the gain or the unit has, and the old amplitudes mislead.
        scale = sorted(self.amplitudes)[len(self.amplitudes) // 2]
        if min(recent) >= scale * GAIN_CHANGE or max(recent) <= scale / GAIN_CHANGE:
            self.amplitudes = recent
