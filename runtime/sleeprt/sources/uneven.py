"""Resample irregularly timed beat intervals, heart rate and motion by sample-and-hold.

A value is held until the next one, or until it is stale. So nothing looks ahead, and chunk size changes
nothing. NaN in a row means that the row has no new value in that column.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.kinds import ACTIVITY, BEATS, HEART_RATE, KINDS, MOTION, PPG, SignalKind
from sleeprt.base.limits import MAX_GAP_S, TRACE_HZ
from sleeprt.base.stages import EPOCH_S
from sleeprt.sources.source import Channel

COUNTS_UNIT = "cnt/min"
_MOTION_LAG_S = 2.0  # how far a motion stream's packets may lag the main stream's
_LABELS = {
    BEATS.name: r"((R ?(TO )?R|N ?N|P ?P|IBI|(INTER ?)?BEAT) ?INTERVALL?S?|R ?RI?|NNI|NN(?= MS)|PPI|IBI)"
    r"( ?(IN )?(MS|MSEC|US|S|SEC|(MILLI)?SECONDS))?",
    HEART_RATE.name: r"((AVG|AVERAGE|MEAN) ?)?(H ?R|HEART ?RATE|PULSE( ?RATE)?|BPM|PR(?= BPM)|BEATS ?PER ?MINUTE)"
    r"( ?(AVG|MEAN))?( ?(BPM|(1|COUNT|BEATS)( PER)? MIN))?",
    ACTIVITY.name: r"ACTIVITY( ?COUNTS?)?|ACTIGRAPHY?( COUNTS?)?",
    MOTION.name: r"(.* )?(ACC(EL\w*)? ?(CHANNEL )?[XYZ0-3]|A ?[XYZ]|[XYZ] ?ACC(EL\w*)?)( .*)?|[XYZ] M?G",
}
MOST_AHEAD_S = 10.0
_NO_ROWS = ((-math.inf, -math.inf, math.nan),)
_MOST_UNREAD = 20_000  # rows buffered while the main signal is silent
CHUNK_SAMPLES = 1 << 16


def slow_kind(channel: Channel) -> str:
    """`beats`, `heart_rate`, `activity` or `motion`, by the label or the declared kind. Empty for any other."""
    declared = KINDS.get(channel.kind)
    if declared is PPG:  # there `HR` and `Pulse` name the wave
        return ""
    text = " ".join(re.findall(r"[^\W_]+", re.sub(r"#\d+$", "", channel.label).upper()))
    kind = next((kind for kind, pattern in _LABELS.items() if re.fullmatch(pattern, text)), "")
    if kind == BEATS.name and re.search("MIN|PM", channel.unit.upper()):  # a rate of breathing
        kind = ""
    if text == "PR" and 0 < channel.rate_hz < PPG.least_rate_hz:  # an oximeter's; a faster one may be red light
        kind = HEART_RATE.name
    return kind or (declared.name if declared and declared.hold_range_s else "")


def intervals_s(values: Floats) -> Floats:
    """Values under 10 are seconds and the rest milliseconds: no beat lasts 10 s, or under 10 ms."""
    return np.where(values < 10, values, values / 1000)


def at_rate(channel: Channel, rate_hz: float = TRACE_HZ) -> Channel:
    """A channel of a slow kind, as `HeldColumns` gives it."""
    kind = slow_kind(channel)
    unit = {BEATS.name: "ms", HEART_RATE.name: "bpm", ACTIVITY.name: COUNTS_UNIT}.get(kind, channel.unit)
    return replace(channel, rate_hz=rate_hz, unit=unit, kind=kind, fault="")


def motion_lag_s(channels: Sequence[Channel]) -> float:
    """Acceleration is delayed so that packets in transit do not look like stillness. Counts need no delay."""
    return _MOTION_LAG_S if channels[0].kind == MOTION.name else 0.0


class _Held:
    def __init__(self, kind: SignalKind) -> None:
        self._kind = kind
        self.rows: Floats = np.array(_NO_ROWS)  # start, end and value
        self.gaps_s: Floats = np.full(2, EPOCH_S)  # before each of the last two rows

    def add(self, values: Floats, times_s: Floats) -> None:
        known = np.isfinite(values)
        values, times_s, last_s = values[known], times_s[known], self.rows.item(-1, 0)
        if not len(values):
            return
        if times_s.item(0) < last_s - EPOCH_S:  # on another clock
            self.rows, last_s = np.array(_NO_ROWS), -math.inf
        if self._kind is BEATS:
            values = 1000 * intervals_s(values)
            times_s = _beat_times_s(values / 1000, times_s, last_s)
        times_s = np.maximum.accumulate(times_s).clip(last_s)
        gaps_s = np.concatenate((self.gaps_s, times_s - np.concatenate(([last_s], times_s[:-1]))))
        usual_s = np.sort((gaps_s[:-2], gaps_s[1:-1], gaps_s[2:]), axis=0)[1]
        if self._kind is ACTIVITY:
            values = values * 60 / usual_s.clip(1e-3, 2 * EPOCH_S)
        ends_s = times_s + (2.5 * usual_s).clip(*self._kind.hold_range_s or (0, 0))
        self.rows = np.vstack((self.rows[-_MOST_UNREAD:], np.column_stack((times_s, ends_s, values))))
        self.gaps_s = gaps_s[-2:]

    def at(self, times_s: Floats) -> Floats:
        places = (self.rows[:, 0].searchsorted(times_s + 1e-5, "right") - 1).clip(0)
        found, self.rows = self.rows[places], self.rows[places.min() :]
        return np.where((times_s + 1e-5 >= found[:, 0]) & (times_s < found[:, 1]), found[:, 2], np.nan)


def _beat_times_s(lengths_s: Floats, stamps_s: Floats, last_s: float) -> Floats:
    """Beats that came in one packet share a stamp, and follow each other by their own lengths.

    Lengths are cut by 1%, so that beat times cannot drift ahead of the stamps.
    """
    times_s = []
    for length_s, stamp_s in zip((0.99 * lengths_s.clip(0, 3)).tolist(), stamps_s.tolist(), strict=True):
        times_s.append(last_s := min(max(last_s + length_s, stamp_s), stamp_s + MOST_AHEAD_S))
    return np.array(times_s)


class HeldColumns:
    """Sample-and-hold for each column. Reads must move forward in time."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._columns = [_Held(KINDS[slow_kind(channel)]) for channel in channels]

    def add(self, table: Floats, times_s: Floats) -> None:
        for held, values in zip(self._columns, table.T, strict=True):
            held.add(values, times_s)

    def at(self, times_s: Floats) -> Floats:
        """NaN where a column has no fresh value."""
        return np.column_stack([held.at(times_s) for held in self._columns])

    def snapshot(self) -> dict[str, Floats]:
        rows = {f"rows{at}": held.rows for at, held in enumerate(self._columns)}
        return rows | {f"gaps{at}": held.gaps_s for at, held in enumerate(self._columns)}

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        for at, held in enumerate(self._columns):
            held.rows, held.gaps_s = arrays[f"rows{at}"].reshape(-1, 3), arrays[f"gaps{at}"].reshape(2)


class Evener:
    """Gives channels of slow kinds at `TRACE_HZ`, with stamps. While all are stale, it gives no sample."""

    def __init__(self, channels: Sequence[Channel], origin_s: float = math.nan) -> None:
        """The first sample is at `origin_s`, or else at the first row."""
        self.channels = [at_rate(channel) for channel in channels]
        self._held = HeldColumns(channels)
        self._origin_s, self._n_given = origin_s, 0
        self.last_s, self._offset_s = math.nan, 0.0  # the last row's time; the sum of clock corrections

    @property
    def next_s(self) -> float:
        return self._origin_s + self._n_given / TRACE_HZ

    def add(self, table: Floats, times_s: Floats) -> None:
        """A row with no time is left out. One that lies far back, or a day ahead, is on another clock."""
        known = np.isfinite(times_s)
        table, times_s = table[known], times_s[known] + self._offset_s
        if len(times_s):
            steps_s = times_s - np.concatenate(([self.last_s], times_s[:-1]))
            offsets_s = np.where((steps_s < -EPOCH_S) | (steps_s > MAX_GAP_S), 1 - steps_s, 0).cumsum()
            self._held.add(table, times_s + offsets_s)
            self._origin_s = times_s.item(0) if math.isnan(self._origin_s) else self._origin_s
            self.last_s, self._offset_s = times_s.item(-1) + offsets_s.item(-1), self._offset_s + offsets_s.item(-1)

    def take(self, ahead_s: float = 0.0) -> Iterator[tuple[Floats, Floats]]:
        """Samples and stamps up to `ahead_s` past the last row. No later row may fall in that span."""
        n_due = 0 if math.isnan(self.last_s) else math.ceil((self.last_s + ahead_s - self._origin_s) * TRACE_HZ - 1e-3)
        while self._n_given < n_due:
            stamps_s = self._origin_s + np.arange(self._n_given, min(n_due, self._n_given + CHUNK_SAMPLES)) / TRACE_HZ
            samples, self._n_given = self._held.at(stamps_s), self._n_given + len(stamps_s)
            is_given = np.isfinite(samples).any(axis=1) | (stamps_s == self._origin_s)
            if is_given.any():
                yield samples[is_given], stamps_s[is_given]

    def snapshot(self) -> dict[str, Floats]:
        return self._held.snapshot() | {"clock": np.array([self._origin_s, self._n_given, self.last_s, self._offset_s])}

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        self._held.restore(arrays)
        self._origin_s, n_given, self.last_s, self._offset_s = arrays["clock"].tolist()
        self._n_given = int(n_given)


def evened(
    channels: Sequence[Channel], table: Floats, times_s: Floats, origin_s: float = math.nan, ahead_s: float = 0.0
) -> tuple[list[Channel], list[Floats], Floats]:
    """A whole recording's channels, signals and stamps. Its last row lasts for `ahead_s`."""
    evener = Evener(channels, origin_s)
    evener.add(table, times_s)
    samples, stamps_s = zip(*evener.take(ahead_s), (table[:0], times_s[:0]), strict=True)
    return evener.channels, list(np.concatenate(samples).T), np.concatenate(stamps_s)
