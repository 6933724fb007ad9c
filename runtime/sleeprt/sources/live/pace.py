"""How often a live stream of beats or heart rate sends, and so how long its silence may last."""

import math
from collections import deque
from collections.abc import Sequence

from sleeprt.base.arrays import Floats
from sleeprt.sleep.kinds import BEATS, HEART_RATE
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.intake.uneven import slow_kind
from sleeprt.sources.source import Channel

LONGEST_RATE_GAP_S = 60.0
_LONGEST_BEAT_GAP_S = 10.0  # between packets
_SLOW_HEART_S = 0.3  # a strap sends once a second, and now and then has no beat to send
_JITTER_S = 0.5  # a rate is held only until this long ago, in case the next one is late


class _Gaps:
    """The usual gap is the upper quartile of the last few, which an outage does not move."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self.usual_s = first_s
        self.last_s = math.nan
        self._longest_s = longest_s
        self._gaps_s: deque[float] = deque(maxlen=13)

    def note(self, times_s: Sequence[float]) -> None:
        for time_s in times_s:
            if time_s > self.last_s:
                self._gaps_s.append(min(time_s - self.last_s, self._longest_s))
            self.last_s = time_s
        if self._gaps_s:
            self.usual_s = sorted(self._gaps_s)[3 * (len(self._gaps_s) - 1) // 4]


class HeartPace:
    def __init__(self, channels: Sequence[Channel]) -> None:
        kinds = [slow_kind(channel) for channel in channels]
        self._has_beats = BEATS.name in kinds
        self._is_heart = [kind in (BEATS.name, HEART_RATE.name) for kind in kinds]
        bounds_s = (1.0, _LONGEST_BEAT_GAP_S) if self._has_beats else (EPOCH_S, LONGEST_RATE_GAP_S)
        self._steps = _Gaps(*bounds_s)
        self._arrivals = _Gaps(*bounds_s)

    @property
    def step_s(self) -> float:
        """The usual step between heart values."""
        return self._steps.usual_s

    @property
    def patience_s(self) -> float:
        """How much longer than a waveform's this stream's silence may last."""
        gap_s = max(self._steps.usual_s, self._arrivals.usual_s)
        return max(_SLOW_HEART_S, gap_s - 1) if self._has_beats else gap_s

    @property
    def heard_s(self) -> float:
        """When a heart value last came. A strap that is off the skin may go on sending zeros."""
        return self._arrivals.last_s

    def note(self, table: Floats, stamps: Floats, now_s: float) -> None:
        has_heart = (table[:, self._is_heart] > 0).any(axis=1)
        if has_heart.any():
            self._steps.note(stamps[has_heart].tolist())
            self._arrivals.note([now_s])

    def hold_s(self, silent_s: float) -> float:
        """How far the trace can run past the last row. A beat is waited for, and a rate is not."""
        return 0.0 if self._has_beats else min(max(0.0, silent_s - _JITTER_S), self.step_s)
