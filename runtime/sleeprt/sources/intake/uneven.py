"""Resample irregularly timed beat intervals, heart rate and motion by sample-and-hold.

A value is held until the next one, or until it is stale. So nothing looks ahead, and chunk size
changes nothing. NaN in a row means that the row has no new value in that column.
"""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.limits import MAX_GAP_S, TRACE_HZ
from sleeprt.base.state import check_shape
from sleeprt.sleep.kinds import ACTIVITY, BEATS, HEART_RATE, KINDS, MOTION, PPG, SignalKind
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.source import Channel

COUNTS_UNIT = "cnt/min"
_LABELS = {
    BEATS.name: r"((R ?(TO )?R|N ?N|P ?P|IBI|(INTER ?)?BEAT) ?INTERVALL?S?|R ?RI?|NNI|NN(?= MS)"
    r"|PPI|IBI)"
    r"( ?(IN )?(MS|MSEC|US|S|SEC|(MILLI)?SECONDS))?",
    HEART_RATE.name: r"((AVG|AVERAGE|MEAN) ?)?(H ?R|HEART ?RATE|PULSE( ?RATE)?|BPM|PR(?= BPM)"
    r"|BEATS ?PER ?MINUTE)"
    r"( ?(AVG|MEAN))?( ?(BPM|(1|COUNT|BEATS)( PER)? MIN))?",
    ACTIVITY.name: r"ACTIVITY( ?COUNTS?)?|ACTIGRAPHY?( COUNTS?)?",
    MOTION.name: r"(.* )?(ACC(EL\w*)? ?(CHANNEL )?[XYZ0-3]|A ?[XYZ]|[XYZ] ?ACC(EL\w*)?)( .*)?"
    r"|[XYZ] M?G",
}
MOST_AHEAD_S = 10.0
_NO_ROWS = ((-math.inf, -math.inf, math.nan),)
_MOST_UNREAD = 20_000  # rows buffered while the main signal is silent
CHUNK_SAMPLES = 1 << 16


def slow_kind(channel: Channel) -> str:
    """`beats`, `heart_rate`, `activity` or `motion`, by the label or the declared kind.

    Empty for any other.
    """
    declared = KINDS.get(channel.kind)
    if declared is PPG:  # there `HR` and `Pulse` name the wave
        return ""
    text = " ".join(re.findall(r"[^\W_]+", re.sub(r"#\d+$", "", channel.label).upper()))
    kind = next((kind for kind, pattern in _LABELS.items() if re.fullmatch(pattern, text)), "")
    if kind == BEATS.name and re.search("MIN|PM", channel.unit.upper()):  # a rate of breathing
        kind = ""
    if (
        text == "PR" and 0 < channel.rate_hz < PPG.least_rate_hz
    ):  # an oximeter's; a faster one may be red light
        kind = HEART_RATE.name
    return kind or (declared.name if declared and declared.hold_range_s else "")


def intervals_s(values: Floats) -> Floats:
    """Values under 10 are seconds and the rest milliseconds: no beat lasts 10 s, or under 10 ms."""
    return np.where(values < 10, values, values / 1000)


def at_rate(channel: Channel, rate_hz: float = TRACE_HZ) -> Channel:
    """A channel of a slow kind, as `SampleAndHold` gives it."""
    kind = slow_kind(channel)
    unit = {BEATS.name: "ms", HEART_RATE.name: "bpm", ACTIVITY.name: COUNTS_UNIT}.get(
        kind, channel.unit
    )
    return replace(channel, rate_hz=rate_hz, unit=unit, kind=kind, fault="")


@dataclass
class HeldState:
    """Of one column."""

    rows: Floats = field(default_factory=lambda: np.array(_NO_ROWS))  # start, end and value
    gaps_s: Floats = field(default_factory=lambda: np.full(2, EPOCH_S))  # before the last two rows


class SampleAndHold:
    """Reads must move forward in time."""

    def __init__(self, channels: Sequence[Channel], states: list[HeldState] | None = None) -> None:
        states = [] if states is None else states
        states += [HeldState() for _ in channels[len(states) :]]
        kinds = [KINDS[slow_kind(channel)] for channel in channels]
        self._columns = list(zip(kinds, states, strict=True))
        for state in states:
            check_shape(state.rows[:1], 1, 3)
            check_shape(state.gaps_s, 2)

    def add(self, table: Floats, times_s: Floats) -> None:
        for (kind, state), values in zip(self._columns, table.T, strict=True):
            is_known = np.isfinite(values)
            if is_known.any():
                _hold(state, kind, values[is_known], times_s[is_known])

    def at(self, times_s: Floats) -> Floats:
        """NaN where a column has no fresh value."""
        table = np.full((len(times_s), len(self._columns)), np.nan)
        is_timed = np.isfinite(times_s)
        if is_timed.any():
            for at, (_, state) in enumerate(self._columns):
                table[is_timed, at] = _held_at(state, times_s[is_timed])
        return table


def _hold(state: HeldState, kind: SignalKind, values: Floats, times_s: Floats) -> None:
    last_s = state.rows.item(-1, 0)
    if times_s.item(0) < last_s - EPOCH_S:  # on another clock
        state.rows = np.array(_NO_ROWS)
        last_s = -math.inf
    if kind is BEATS:
        values = 1000 * intervals_s(values)
        times_s = _beat_times_s(values / 1000, times_s, last_s)
    times_s = np.maximum.accumulate(times_s).clip(last_s)

    # The usual gap is the median of the last three, which one outage does not move.
    gaps_s = np.concatenate((state.gaps_s, np.diff(times_s, prepend=last_s)))
    usual_s = np.sort((gaps_s[:-2], gaps_s[1:-1], gaps_s[2:]), axis=0)[1]
    if kind is ACTIVITY:
        values = values * 60 / usual_s.clip(1e-3, 2 * EPOCH_S)  # counts a minute
    ends_s = times_s + (2.5 * usual_s).clip(*kind.hold_range_s or (0, 0))
    fresh = np.column_stack((times_s, ends_s, values))
    state.rows = np.vstack((state.rows[-_MOST_UNREAD:], fresh))
    state.gaps_s = gaps_s[-2:]


def _held_at(state: HeldState, times_s: Floats) -> Floats:
    nudged_s = times_s + 1e-5  # a row at the very time counts, whatever the rounding
    places = (state.rows[:, 0].searchsorted(nudged_s, "right") - 1).clip(0)
    starts_s, ends_s, values = state.rows[places].T
    state.rows = state.rows[places.min() :]
    return np.where((nudged_s >= starts_s) & (times_s < ends_s), values, np.nan)


def _beat_times_s(lengths_s: Floats, stamps_s: Floats, last_s: float) -> Floats:
    """Beats that came in one packet share a stamp, and follow each other by their own lengths.

    Lengths are cut by 1%, so that beat times cannot drift ahead of the stamps.
    """
    times_s = []
    steps_s = 0.99 * lengths_s.clip(0, 3)
    for step_s, stamp_s in zip(steps_s.tolist(), stamps_s.tolist(), strict=True):
        last_s = min(max(last_s + step_s, stamp_s), stamp_s + MOST_AHEAD_S)
        times_s.append(last_s)
    return np.array(times_s)


@dataclass
class GridState:
    held: list[HeldState] = field(default_factory=list)
    origin_s: float = math.nan  # the first sample's time; by default the first row's
    n_given: int = 0
    last_s: float = math.nan  # the last row's time
    offset_s: float = 0.0  # the sum of all corrections of the clock


class RowGrid:
    """Gives rows as samples at `TRACE_HZ`. While all columns are stale, it gives none.

    Columns of no slow kind stay empty.
    """

    def __init__(self, channels: Sequence[Channel], state: GridState) -> None:
        kinds = [slow_kind(channel) for channel in channels]
        self.state = state
        self._n_columns = len(channels)
        self._slow = [at for at, kind in enumerate(kinds) if kind]
        self._is_beats = np.array([kinds[at] == BEATS.name for at in self._slow])
        self._held = SampleAndHold([channels[at] for at in self._slow], state.held)

    @property
    def next_s(self) -> float:
        return self.state.origin_s + self.state.n_given / TRACE_HZ

    def add(self, table: Floats, times_s: Floats) -> None:
        """A row with no time is left out. One far back, or a day ahead, is on another clock."""
        state = self.state
        is_timed = np.isfinite(times_s)
        if not is_timed.any():
            return
        table = table[is_timed][:, self._slow].astype(float)
        # A packet that has a rate and no beat carries a zero, or less, in the interval's place.
        table[self._is_beats & (table <= 0)] = np.nan

        times_s = times_s[is_timed] + state.offset_s
        steps_s = np.diff(times_s, prepend=state.last_s)
        is_other_clock = (steps_s < -EPOCH_S) | (steps_s > MAX_GAP_S)
        offsets_s = np.where(is_other_clock, 1 - steps_s, 0).cumsum()
        self._held.add(table, times_s + offsets_s)
        if math.isnan(state.origin_s):
            state.origin_s = times_s.item(0)
        state.last_s = times_s.item(-1) + offsets_s.item(-1)
        state.offset_s += offsets_s.item(-1)

    def take(self, ahead_s: float) -> Iterator[tuple[Floats, Floats]]:
        """Samples and stamps up to `ahead_s` past the last row."""
        state = self.state
        if math.isnan(state.last_s):
            return
        n_due = math.ceil((state.last_s + ahead_s - state.origin_s) * TRACE_HZ - 1e-3)
        while state.n_given < n_due:
            counts = np.arange(state.n_given, min(n_due, state.n_given + CHUNK_SAMPLES))
            state.n_given += len(counts)
            stamps_s = state.origin_s + counts / TRACE_HZ
            samples = np.full((len(counts), self._n_columns), np.nan)
            samples[:, self._slow] = self._held.at(stamps_s)
            is_given = np.isfinite(samples).any(axis=1) | (counts == 0)
            if is_given.any():
                yield samples[is_given], stamps_s[is_given]


def resample_rows(
    channels: Sequence[Channel], table: Floats, times_s: Floats, ahead_s: float
) -> tuple[list[Channel], list[Floats], Floats]:
    """A whole recording's channels, signals and stamps, from time 0. Its last row
    lasts `ahead_s`.
    """
    grid = RowGrid(channels, GridState(origin_s=0.0))
    grid.add(table, times_s)
    samples, stamps_s = zip(*grid.take(ahead_s), (table[:0], times_s[:0]), strict=True)
    signals = list(np.concatenate(samples).T)
    return [at_rate(channel) for channel in channels], signals, np.concatenate(stamps_s)
