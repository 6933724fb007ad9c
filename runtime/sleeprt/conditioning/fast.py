"""Check a lead's last second for faults and for arousals, twice a second. Each such check is a `Look`.

Looks lie on a fixed grid of sample times, so they do not depend on chunk size.
"""

import math
from bisect import bisect_left, insort
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.base.kinds import BEATS, SignalKind
from sleeprt.base.state import State, optional, shaped
from sleeprt.base.verdicts import Fault
from sleeprt.conditioning.filters import mains_aliases_hz
from sleeprt.conditioning.quality import LARGEST_VALUE

LOOK_S = 0.5
_BASELINE_LOOKS, _FEWEST_BASELINE_LOOKS = 240, 20
_LONGEST_LOOP_S = 10  # of a stuck buffer; a longer one shows at the epoch's end
LONGEST_SAME_BEATS_S = 10  # no heart of the MIT-BIH patients kept one interval for even 5 s
_AT_ONE_VALUE = 0.8  # the share of a second at its highest and lowest value, for it to be flat or at the rail


class Look(NamedTuple):
    at_s: float
    fault: Fault | None  # set only when two consecutive looks find a fault
    rise: float  # log power in the arousal band, minus its median of the last two minutes

    def to_state(self) -> State:
        return {"at_s": self.at_s, "fault": self.fault and self.fault.name, "rise": self.rise}

    @staticmethod
    def from_state(state: State) -> "Look":
        return Look(float(state["at_s"]), optional(Fault.__getitem__, state["fault"]), float(state["rise"]))


class Recent:
    """The last samples of a lead, and their times."""

    def __init__(self, n_kept: int) -> None:
        self.n_kept, self.count = n_kept, 0
        self.samples: Floats = np.full(n_kept, np.nan)
        self.times_s: Floats = np.full(n_kept, -np.inf)

    def add(self, samples: Floats, times_s: Floats) -> None:
        """Keep these samples, after the `n_kept` before them. Times are clamped so that they never decrease."""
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
        which, places = (sliding_window_view(samples, reach)[lasts - reach] == samples[lasts, None]).nonzero()
        earlier = lasts[which] - reach + places
        for back in range(1, length):
            if not len(which):
                break
            same = samples[earlier - back] == samples[lasts[which] - back]
            which, earlier = which[same], earlier[same]
        return np.bincount(which, minlength=len(lasts)) > 0

    def snapshot(self) -> State:
        return {"samples": self.samples[-self.n_kept :], "times_s": self.times_s[-self.n_kept :], "count": self.count}

    def restore(self, state: State) -> None:
        self.add(shaped(state["samples"], -1), shaped(state["times_s"], len(state["samples"])))
        self.count = int(state["count"])


class FastLead:
    def __init__(self, kind: SignalKind, rate_hz: float, *, for_arousals: bool) -> None:
        self._kind, self.rate_hz, self._for_arousals = kind, rate_hz, for_arousals
        self._n_samples = n_samples = max(4, round(rate_hz))
        self._recent = Recent((_LONGEST_LOOP_S + 1) * n_samples)
        hz, self._taper = np.fft.rfftfreq(n_samples, 1 / rate_hz), np.hanning(n_samples)
        aliases_hz = mains_aliases_hz(rate_hz)
        is_mains = np.any([(np.abs(hz - alias_hz) <= 3) & (alias_hz > 24) for alias_hz in aliases_hz], axis=0)
        low_hz, high_hz = min(kind.arousal_band_hz[0], rate_hz / 3), kind.arousal_band_hz[1]
        self._bands = np.array(
            [is_mains, (hz >= 1) & (hz <= 24), (hz >= low_hz) & (hz <= high_hz) & ~is_mains], float
        ).T
        self._next_look: float | None = None
        self._was_faulty, self._last_level = False, math.nan
        self._levels: deque[float] = deque()
        self._sorted_levels: list[float] = []

    @property
    def seen_until_s(self) -> float:
        return self._recent.times_s.item(-1) + 1.01 / self.rate_hz

    def add(self, samples: Floats, times_s: Floats) -> list[Look]:
        recent = self._recent
        recent.add(samples, times_s)
        if self._next_look is None:
            self._next_look = times_s.item(0) // LOOK_S + 1
        if self.seen_until_s < self._next_look * LOOK_S:
            return []
        looks = (recent.times_s[recent.n_kept :] + 1.01 / self.rate_hz) // LOOK_S
        lasts = (looks > np.concatenate(([self._next_look - 1], looks[:-1])).clip(self._next_look - 1)).nonzero()[0]
        self._next_look = looks.item(-1) + 1
        lasts = lasts[lasts + recent.count - len(samples) >= self._n_samples - 1]
        faults, levels = self._examine(recent.windows(lasts + recent.n_kept, self._n_samples))
        if self._kind.longest_held_s < math.inf:
            faultless = np.flatnonzero([fault is None for fault in faults])
            for at in faultless[recent.came_before(lasts[faultless] + recent.n_kept, self._n_samples)].tolist():
                faults[at] = Fault.STUCK
        if self._kind is BEATS:
            latest = recent.windows(lasts + recent.n_kept, LONGEST_SAME_BEATS_S * self._n_samples)
            for at in np.flatnonzero((latest == latest[:, :1]).all(axis=1)).tolist():
                faults[at] = Fault.STUCK
        found = []
        for look, fault, level in zip(looks[lasts].tolist(), faults, levels, strict=True):
            found.append(Look(look * LOOK_S, fault if self._was_faulty else None, 0.0 if fault else self._rise(level)))
            self._was_faulty = fault is not None
        return found

    def _examine(self, seconds: Floats) -> tuple[list[Fault | None], list[float]]:
        known, n_samples = np.abs(seconds) < LARGEST_VALUE, seconds.shape[1]
        n_known = known.sum(axis=1)
        if n_known.sum() < known.size:
            middles = np.where(known, seconds, 0).sum(axis=1) / n_known.clip(1)
            seconds = np.where(known, seconds, middles[:, None])
        top, bottom = seconds.max(axis=1, keepdims=True), seconds.min(axis=1, keepdims=True)
        n_extreme = ((seconds == top) | (seconds == bottom)).sum(axis=1)
        spectra = np.fft.rfft((seconds - seconds.sum(axis=1, keepdims=True) / n_samples) * self._taper)
        bands = (spectra.real**2 + spectra.imag**2) @ self._bands
        faults: list[Fault | None] = []
        for n_finite, n_at_ends, is_flat, (mains, signal, _) in zip(
            n_known, n_extreme, top == bottom, bands.tolist(), strict=True
        ):
            if 2 * n_finite < n_samples:
                faults.append(Fault.NOT_FINITE)
            elif n_at_ends > _AT_ONE_VALUE * n_samples and self._kind.longest_held_s < math.inf:
                faults.append(Fault.FLAT if is_flat else Fault.CLIPPED)
            else:  # a second's spectrum varies, so the threshold is twice an epoch's
                faults.append(Fault.MAINS if mains > 2 * self._kind.unusable_mains * signal else None)
        return faults, np.log(bands[:, 2] + 1e-300).tolist()

    def _rise(self, level: float) -> float:
        if not self._for_arousals:
            return 0.0
        before, self._last_level = self._last_level, level
        smoothed = level if math.isnan(before) else (level + before) / 2
        if len(self._levels) == _BASELINE_LOOKS:
            del self._sorted_levels[bisect_left(self._sorted_levels, self._levels.popleft())]
        self._levels.append(smoothed)
        insort(self._sorted_levels, smoothed)
        return (
            smoothed - self._sorted_levels[len(self._levels) // 2]
            if len(self._levels) >= _FEWEST_BASELINE_LOOKS
            else 0.0
        )

    def snapshot(self) -> State:
        return {
            "recent": self._recent.snapshot(),
            "next_look": self._next_look,
            "was_faulty": self._was_faulty,
            "last_level": self._last_level,
            "levels": np.array(self._levels),
        }

    def restore(self, state: State) -> None:
        self._recent.restore(state["recent"])
        self._next_look = optional(float, state["next_look"])
        self._was_faulty, self._last_level = bool(state["was_faulty"]), float(state["last_level"])
        self._levels = deque(shaped(state["levels"], -1)[-_BASELINE_LOOKS:].tolist())
        self._sorted_levels = sorted(self._levels)
