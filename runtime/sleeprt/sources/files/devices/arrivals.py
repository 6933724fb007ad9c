"""Samples that a device took evenly, stamped as they arrived. They are never resampled."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MIN_RATE_HZ
from sleeprt.sources.files.resampling import pieces_of
from sleeprt.sources.files.timed_rows import (
    RowTimes,
    Signal,
    has_only_minutes,
    row_times,
    select_rows,
)
from sleeprt.sources.source import ArraySource, Channel
from sleeprt.tables.clock import best_clock, read_clock, tells_time
from sleeprt.tables.column import Column
from sleeprt.tables.loading import load
from sleeprt.tables.table import Table

log = logging.getLogger(__name__)

_LONGEST_WAIT_S = 1.5  # between two bursts of a link that is up
_LONGEST_BACKLOG_S = 30.0
_RATE_SHARES = (0.7, 1.04)  # arrival rate over device rate; loss can only lower it
_EVEN_S = 0.1
_ROWS_TO_JUDGE = 1 << 20


@dataclass(frozen=True)
class Stamped:
    """Reads a table with a row for each sample. Patterns are as for `Table.matching`."""

    units: Mapping[str, str]  # of the columns of samples. A row that lacks the first is an event.
    clock: str
    rates_hz: Sequence[float]  # that such a device has, the likeliest first
    kind: str = ""
    clock_unit: str = "seconds"
    are_counts: bool = False
    if_too_slow: str = ""  # advice, where the app can also log a row every second or so
    repair: Callable[[Floats], None] | None = None  # overwrites the stamps

    def __call__(self, table: Table, given_hz: float | None) -> ArraySource:
        units = {
            each: unit for pattern, unit in self.units.items() for each in table.matching(pattern)
        }
        if not units:
            raise InputError(f"{table.name} has lost its columns of samples. Export it again.")
        for column in units:
            column.is_whole = self.are_counts
        n_main = len(table.matching(next(iter(self.units))))
        signals, times = read_stamped(
            table, list(units), table.matching(self.clock), self.clock_unit, n_main
        )

        arrived_hz = times and arrival_rate_hz(times.seconds)
        if self.if_too_slow and arrived_hz and arrived_hz < MIN_RATE_HZ / 2:
            raise InputError(
                f"{table.name} has one row every {1 / arrived_hz:.2g} s, but staging needs the raw "
                f"EEG, {self.rates_hz[0]:g} rows a second. {self.if_too_slow}"
            )
        rate_is_sure = arrived_hz or (len(self.rates_hz) == 1 and not self.if_too_slow)
        start = times.start(times.seconds[0]) if times else None
        if times and self.repair:
            self.repair(times.seconds)
        source = device_source(
            table.name,
            [Channel(column.title, 0, unit, self.kind) for column, unit in units.items()],
            [signal.values for signal in signals],
            times.seconds if times else None,
            self.rates_hz if rate_is_sure else (),
            given_hz,
        )
        source.start = start
        source.how += f", {times.how}" if times else ""
        return source


def read_stamped(
    table: Table, columns: Sequence[Column], clocks: Sequence[Column], clock_unit: str, n_main: int
) -> tuple[list[Signal], RowTimes | None]:
    """Rows in which the first `n_main` columns are all empty are left out."""
    clock_column = best_clock([column for column in clocks if tells_time(column)])
    other_clocks = [
        column for column in table.columns if "time" in column.key and tells_time(column)
    ]
    load(table, samples=columns, clocks=[clock_column] if clock_column else [], is_ragged=True)
    signals = [Signal(column.title, column.take_values()) for column in columns]

    # A blink, a marker or a lost link has a row of its own, with a time but no sample.
    is_sample = np.any([np.isfinite(signal.values) for signal in signals[:n_main]], axis=0)
    if not is_sample.any():
        raise InputError(
            f"{table.name} holds no samples. Record again, and check that the device is streaming."
        )
    clock = read_clock(clock_column) if clock_column else None
    if n_main > 1 and not is_sample.all():
        select_rows(signals, is_sample)
        if clock:
            clock.column.take_values()
            clock = replace(clock, times=clock.times[is_sample])
    if clock is None or has_only_minutes(clock):
        return signals, None
    times = row_times(clock, clock_unit, signals, other_clocks)
    if times and times.was_newest_first:  # the rows of a burst may or may not have been turned too
        raise InputError(
            f"{table.name} has its newest rows first. Give the file as it was recorded."
        )
    return signals, times


def arrival_rate_hz(times_s: Floats) -> float | None:
    """Rows a second while the link was up; None if the times are too coarse to tell."""
    times_s = times_s[:_ROWS_TO_JUDGE]
    steps_s = np.diff(times_s)
    if not len(steps_s):
        return None
    is_linked = np.abs(steps_s) <= max(_LONGEST_WAIT_S, 12 * float(np.median(steps_s)))

    # A stall, unlike an outage, is followed by a burst of buffered rows: far more of them come
    # in the first half of the time after it than in the second.
    pauses = np.flatnonzero(~is_linked & (steps_s > 0) & (steps_s <= _LONGEST_BACKLOG_S))
    halves_s = times_s[pauses + 1] + np.outer((0.45, 0.9), steps_s[pauses])
    middle, end = np.searchsorted(np.maximum.accumulate(times_s), halves_s)
    is_linked[pauses] = middle - pauses > 2 * (end - middle)

    span_s = float(steps_s[is_linked].sum())
    return np.count_nonzero(is_linked) / span_s if span_s > 1e-6 else None


def fitting_hz(arrived_hz: float, rates_hz: Sequence[float]) -> float | None:
    """The rate that matches with no loss, or else the likeliest that matches with some."""
    lossless = [hz for hz in rates_hz if abs(arrived_hz / hz - 1) < 0.01]
    lossy = [hz for hz in rates_hz if _RATE_SHARES[0] < arrived_hz / hz < _RATE_SHARES[1]]
    return next(iter(lossless + lossy), None)


def device_source(
    name: str,
    channels: Sequence[Channel],
    signals: Sequence[Floats],
    times_s: Floats | None,
    usual_hz: Sequence[float],
    given_hz: float | None,
) -> ArraySource:
    """The channels get their rate here: the user's, or one of `usual_hz`.

    `times_s` is overwritten.
    """
    arrived_hz = None if times_s is None else arrival_rate_hz(times_s)
    rates_hz = [given_hz] if given_hz else usual_hz
    if arrived_hz and (rate_hz := fitting_hz(arrived_hz, rates_hz)):
        if arrived_hz < 0.97 * rate_hz:
            lost_percent = 100 - 100 * arrived_hz / rate_hz
            log.warning("%s: taking it for %g Hz, with %.0f%% lost", name, rate_hz, lost_percent)
    elif arrived_hz and not given_hz:
        rate_hz = float(f"{arrived_hz:.4g}")
        said = "%s: taking the rate of %g Hz from its times; state another with --rate HZ"
        log.warning(said, name, rate_hz)
    elif rates_hz:
        rate_hz = rates_hz[0]
        times_s = None
        says = f"say {arrived_hz:.4g} Hz" if arrived_hz else "are missing or rounded"
        said = "%s: its times %s; counting samples at %g Hz, so no gap can be seen"
        log.warning(said, name, says, rate_hz)
    else:
        raise InputError(
            f"{name} has no times that give its rate; a spreadsheet may have rounded them. "
            "Give the file as it was recorded, or state the rate with --rate HZ."
        )
    described = [
        replace(
            channel,
            rate_hz=rate_hz,
            passed_over="flat" if _is_flat(signal) else channel.passed_over,
        )
        for channel, signal in zip(channels, signals, strict=True)
    ]
    stamps = None if times_s is None else _taken_at_s(times_s, rate_hz)
    source = ArraySource(name, described, signals, stamps)
    source.how = f"at {rate_hz:g} Hz"
    return source


def _is_flat(signal: Floats) -> bool:
    """An input that is switched off reads zero, and an open one sits at the rail."""
    n_changes = sum(
        np.count_nonzero(np.abs(np.diff(signal[rows])) > 0) for rows in pieces_of(len(signal))
    )
    return bool(n_changes < 0.1 * (len(signal) - 1))


def _taken_at_s(times_s: Floats, rate_hz: float) -> Floats | None:
    """When each sample was taken; None if they are evenly spaced.

    A sample can arrive late, but those after it catch up. So it is as late as the least late of
    them.
    """
    n_rows = len(times_s)
    width = min(n_rows, math.ceil(_LONGEST_BACKLOG_S * rate_hz))
    # The last burst may be cut off before the delay has caught up.
    n_settled = max(1, n_rows - round(_LONGEST_WAIT_S * rate_hz))
    extremes_s = []
    for rows in pieces_of(n_rows):
        ahead = slice(rows.start, min(rows.stop + width, n_rows))
        even_s = np.arange(ahead.start, ahead.stop) / rate_hz
        lateness_s = _sliding_minimum(times_s[ahead] - even_s, width)
        times_s[rows] = (even_s + lateness_s)[: rows.stop - rows.start]
        settled_s = lateness_s[: max(0, min(rows.stop, n_settled) - rows.start)]
        if len(settled_s):
            extremes_s += [settled_s.min(), settled_s.max()]
    return None if np.ptp(extremes_s) < _EVEN_S else times_s


def _sliding_minimum(values: Floats, width: int) -> Floats:
    """The minimum of each value and the `width` after it, in linear time (van Herk's method)."""
    padded = np.pad(values, (0, 2 * width - len(values) % width), constant_values=np.nan)
    blocks = padded.reshape(-1, width)
    to_block_end = np.fmin.accumulate(blocks[:, ::-1], axis=1)[:, ::-1].ravel()
    from_block_start = np.fmin.accumulate(blocks, axis=1).ravel()
    least: Floats = np.fmin(to_block_end[: len(values)], from_block_start[width:][: len(values)])
    return least
