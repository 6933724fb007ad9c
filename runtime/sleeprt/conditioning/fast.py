"""Check a lead's last second for faults and for arousals, twice a second. Each such check is a
`Look`.

Looks lie on a fixed grid of sample times, so they do not depend on chunk size.
"""

import math
from bisect import bisect_left, insort
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.base.state import check_shape, no_samples
from sleeprt.conditioning.filters import mains_aliases_hz
from sleeprt.conditioning.quality import LARGEST_VALUE
from sleeprt.sleep.kinds import BEATS, SignalKind
from sleeprt.sleep.verdicts import Fault

LOOK_S = 0.5
_BASELINE_LOOKS, _FEWEST_BASELINE_LOOKS = 240, 20
_LONGEST_LOOP_S = 10  # of a stuck buffer; a longer one shows at the epoch's end
LONGEST_SAME_BEATS_S = 10  # no heart of the MIT-BIH patients kept one interval for even 5 s
_AT_ONE_VALUE = (
    0.8  # the share of a second at its highest and lowest value, for it to be flat or at the rail
)


class Look(NamedTuple):
    at_s: float
    fault: Fault | None  # set only when two consecutive looks find a fault
    rise: float  # log power in the arousal band, minus its median of the last two minutes


@dataclass
class Recent:
    """The last samples of a lead, and their times."""

    samples: Floats = field(default_factory=no_samples)
    times_s: Floats = field(default_factory=no_samples)
    count: int = 0  # of all so far
    n_kept: int = 0

    def keep(self, n_kept: int) -> None:
        """Call this first. Before the night's start, it holds NaN."""
        check_shape(self.times_s, len(self.samples))
        self.n_kept = n_kept
        self.samples = np.concatenate((np.full(n_kept, np.nan), self.samples))[-n_kept:]
        self.times_s = np.concatenate((np.full(n_kept, -np.inf), self.times_s))[-n_kept:]

    def add(self, samples: Floats, times_s: Floats) -> None:
        """Keep these samples, after the `n_kept` before them.

        Times are clamped so that they never decrease.
        """
        self.samples = np.concatenate((self.samples[-self.n_kept :], samples))
        rising_s = np.maximum.accumulate(times_s).clip(self.times_s.item(-1))
        self.times_s = np.concatenate((self.times_s[-self.n_kept :], rising_s))
        self.count += len(samples)

    def windows(self, lasts: Ints, length: int) -> Floats:
        windows: Floats = self.samples[lasts[:, None] + np.arange(1 - length, 1)]
        return windows

    def came_before(self, lasts: Ints, length: int) -> Mask:
        """Whether each window exactly repeats earlier samples in the buffer."""
        reach, samples = self.n_kept - length, self.samples
        which, places = (
            sliding_window_view(samples, reach)[lasts - reach] == samples[lasts, None]
        ).nonzero()
        earlier = lasts[which] - reach + places
        for back in range(1, length):
            if not len(which):
                break
            same = samples[earlier - back] == samples[lasts[which] - back]
            which, earlier = which[same], earlier[same]
        return np.bincount(which, minlength=len(lasts)) > 0


@dataclass
class FastState:
    recent: Recent = field(default_factory=Recent)
    next_look: float | None = None  # counted in looks from the first sample
    was_faulty: bool = False
    last_level: float = math.nan
    levels: list[float] = field(default_factory=list)  # log power in the arousal band, at each look


class FastLead:
    def __init__(
        self, kind: SignalKind, rate_hz: float, state: FastState, *, for_arousals: bool
    ) -> None:
        self.rate_hz = rate_hz
        self._kind = kind
        self._state = state
        self._for_arousals = for_arousals
        self._n_samples = n_samples = max(4, round(rate_hz))  # in one look
        state.recent.keep((_LONGEST_LOOP_S + 1) * n_samples)
        state.levels = state.levels[-_BASELINE_LOOKS:]
        self._sorted_levels = sorted(state.levels)

        self._taper = np.hanning(n_samples)
        hz = np.fft.rfftfreq(n_samples, 1 / rate_hz)
        aliases_hz = mains_aliases_hz(rate_hz)
        is_mains = np.any(
            [(np.abs(hz - alias_hz) <= 3) & (alias_hz > 24) for alias_hz in aliases_hz], axis=0
        )
        is_signal = (hz >= 1) & (hz <= 24)
        lowest_hz, highest_hz = kind.arousal_band_hz
        is_arousal = (hz >= min(lowest_hz, rate_hz / 3)) & (hz <= highest_hz) & ~is_mains
        self._bands = np.array([is_mains, is_signal, is_arousal], float).T

    @property
    def seen_until_s(self) -> float:
        return self._state.recent.times_s.item(-1) + 1.01 / self.rate_hz

    def add(self, samples: Floats, times_s: Floats) -> list[Look]:
        state = self._state
        recent = state.recent
        recent.add(samples, times_s)
        if state.next_look is None:
            state.next_look = times_s.item(0) // LOOK_S + 1
        if self.seen_until_s < state.next_look * LOOK_S:
            return []

        # A look ends with the sample that fills its half second, once a whole second has come.
        numbers = (recent.times_s[recent.n_kept :] + 1.01 / self.rate_hz) // LOOK_S
        before = np.concatenate(([state.next_look - 1], numbers[:-1])).clip(state.next_look - 1)
        lasts = (numbers > before).nonzero()[0]
        lasts = lasts[lasts + recent.count - len(samples) >= self._n_samples - 1]
        state.next_look = numbers.item(-1) + 1

        faults, levels = self._examine(recent.windows(lasts + recent.n_kept, self._n_samples))
        for at in self._stuck(lasts + recent.n_kept, faults):
            faults[at] = Fault.STUCK
        looks = []
        for number, fault, level in zip(numbers[lasts].tolist(), faults, levels, strict=True):
            rise = self._rise(level) if self._for_arousals and not fault else 0.0
            looks.append(Look(number * LOOK_S, fault if state.was_faulty else None, rise))
            state.was_faulty = fault is not None
        return looks

    def _stuck(self, lasts: Ints, faults: list[Fault | None]) -> list[int]:
        """The looks whose samples have come before."""
        recent = self._state.recent
        stuck = lasts[:0]
        if self._kind is BEATS:
            latest = recent.windows(lasts, LONGEST_SAME_BEATS_S * self._n_samples)
            stuck = np.flatnonzero((latest == latest[:, :1]).all(axis=1))
        elif self._kind.longest_held_s < math.inf:
            faultless = np.flatnonzero([fault is None for fault in faults])
            stuck = faultless[recent.came_before(lasts[faultless], self._n_samples)]
        return list(stuck.tolist())

    def _examine(self, seconds: Floats) -> tuple[list[Fault | None], list[float]]:
        """Each row's fault, and its log power in the arousal band."""
        n_samples = self._n_samples
        is_known = np.abs(seconds) < LARGEST_VALUE
        n_known = is_known.sum(axis=1)
        if not is_known.all():  # a row's mean, in place of what is missing, adds no power
            means = np.where(is_known, seconds, 0).sum(axis=1) / n_known.clip(1)
            seconds = np.where(is_known, seconds, means[:, None])
        top = seconds.max(axis=1, keepdims=True)
        bottom = seconds.min(axis=1, keepdims=True)
        n_extreme = ((seconds == top) | (seconds == bottom)).sum(axis=1)
        spectra = np.fft.rfft(
            (seconds - seconds.sum(axis=1, keepdims=True) / n_samples) * self._taper
        )
        mains, signal, arousal = ((spectra.real**2 + spectra.imag**2) @ self._bands).T

        is_missing = 2 * n_known < n_samples
        is_at_an_end = (n_extreme > _AT_ONE_VALUE * n_samples) & (
            self._kind.longest_held_s < math.inf
        )
        # A second's spectrum varies, so the threshold is twice an epoch's.
        is_mains = mains / (2 * self._kind.unusable_mains) > signal
        faults: list[Fault | None] = [None] * len(seconds)
        for at in (is_missing | is_at_an_end | is_mains).nonzero()[0].tolist():
            if is_missing[at]:
                faults[at] = Fault.NOT_FINITE
            elif is_at_an_end[at]:
                faults[at] = Fault.FLAT if top[at] == bottom[at] else Fault.CLIPPED
            else:
                faults[at] = Fault.MAINS
        return faults, np.log(arousal + 1e-300).tolist()

    def _rise(self, level: float) -> float:
        """The mean of two looks, above the median of the last two minutes."""
        state = self._state
        smoothed = level if math.isnan(state.last_level) else (level + state.last_level) / 2
        state.last_level = level
        if len(state.levels) == _BASELINE_LOOKS:
            del self._sorted_levels[bisect_left(self._sorted_levels, state.levels.pop(0))]
        state.levels.append(smoothed)
        insort(self._sorted_levels, smoothed)
        if len(state.levels) < _FEWEST_BASELINE_LOOKS:
            return 0.0
        return smoothed - self._sorted_levels[len(state.levels) // 2]
