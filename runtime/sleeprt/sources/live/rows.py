"""A live stream of irregular beats or heart rate: its timeouts, and its evenly sampled trace."""

import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.kinds import BEATS, HEART_RATE
from sleeprt.base.limits import TRACE_HZ
from sleeprt.base.stages import EPOCH_S
from sleeprt.sources.source import Block, Channel, Silence
from sleeprt.sources.streams import without_empty_beats
from sleeprt.sources.uneven import Evener, slow_kind

LONGEST_RATE_GAP_S = 60.0
_LONGEST_BEAT_GAP_S = 10.0  # between packets
_SLOW_HEART_S = 0.3  # a strap sends once a second, and now and then has no beat to send
_JITTER_S = 0.5  # a rate is held only until this long ago, in case the next one is late


class _Gaps:
    """The usual gap is the upper quartile of the last few, which an outage does not move."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self.usual_s, self._longest_s, self.last_s = first_s, longest_s, math.nan
        self._gaps_s: deque[float] = deque(maxlen=13)

    def note(self, times_s: Sequence[float]) -> None:
        for time_s in times_s:
            if time_s > self.last_s:
                self._gaps_s.append(min(time_s - self.last_s, self._longest_s))
            self.last_s = time_s
        if self._gaps_s:
            self.usual_s = sorted(self._gaps_s)[3 * (len(self._gaps_s) - 1) // 4]


class LiveRows:
    def __init__(self, channels: Sequence[Channel]) -> None:
        """Columns that are of no slow kind stay empty."""
        kinds = [slow_kind(channel) for channel in channels]
        self._n_columns, self._places = len(kinds), [at for at, kind in enumerate(kinds) if kind]
        self._channels = [channels[at] for at in self._places]
        self.has_beats = BEATS.name in kinds
        self._is_heart = [kind in (BEATS.name, HEART_RATE.name) for kind in kinds]
        bounds_s = (1.0, _LONGEST_BEAT_GAP_S) if self.has_beats else (EPOCH_S, LONGEST_RATE_GAP_S)
        self._steps, self._arrivals = _Gaps(*bounds_s), _Gaps(*bounds_s)
        self._evener: Evener | None = None

    @property
    def has_begun(self) -> bool:
        return self._evener is not None

    @property
    def step_s(self) -> float:
        """The usual step between heart values."""
        return self._steps.usual_s

    @property
    def patience_s(self) -> float:
        """How much longer than a waveform's this stream's silence may last."""
        gap_s = max(self._steps.usual_s, self._arrivals.usual_s)
        return max(_SLOW_HEART_S, gap_s - 1) if self.has_beats else gap_s

    @property
    def heard_s(self) -> float:
        """When a heart value last came. A strap that is off the skin may go on sending zeros."""
        return self._arrivals.last_s

    def add(self, table: Floats, stamps: Floats, now_s: float | None, origin_s: float | None) -> None:
        """`now_s` is None if the rows only repeat a stamp. `origin_s` is a resumed night's, whose grid goes on."""
        if self._evener is None:
            first_s = stamps.item(0)
            late_s = 0.0 if origin_s is None else (origin_s - first_s) % (1 / TRACE_HZ)
            self._evener = Evener(self._channels, first_s + late_s)
        has_heart = (table[:, self._is_heart] > 0).any(axis=1)
        if has_heart.any() and now_s is not None:
            self._steps.note(stamps[has_heart].tolist())
            self._arrivals.note([now_s])
        self._evener.add(without_empty_beats(self._channels, table[:, self._places]), stamps)

    def hold_s(self, silent_s: float) -> float:
        """How far the trace can run past the last row. The next beat is waited for; the next rate is not."""
        return 0.0 if self.has_beats else min(max(0.0, silent_s - _JITTER_S), self.step_s)

    def take(self, columns: tuple[int, ...], until_s: float) -> Iterator[Block | Silence]:
        if (evener := self._evener) is None:
            return
        began_s = evener.next_s
        for samples, stamps in evener.take(until_s - evener.last_s):
            table = np.full((len(stamps), self._n_columns), np.nan)
            table[:, self._places] = samples
            yield Block(columns, table, stamps)
        if evener.next_s > began_s:
            yield Silence(evener.next_s)
