"""A recording in a table of no known layout: a wave or heart data, with or without times."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError, UnknownRateError
from sleeprt.sleep.kinds import ACTIVITY, BEATS, KINDS, MOTION
from sleeprt.sources.files.heart_table import heart_source
from sleeprt.sources.files.resampling import resample
from sleeprt.sources.files.timed_rows import (
    Signal,
    has_only_minutes,
    row_times,
    select_rows,
    slow_unit,
    wave_unit,
)
from sleeprt.sources.files.traces import (
    HEART_KINDS,
    POSSIBLE_MS,
    WithTraces,
    in_ms,
    trace,
    trace_channel,
)
from sleeprt.sources.files.wave_or_heart import are_untitled_beats, holds_a_wave, is_fast
from sleeprt.sources.intake.uneven import slow_kind
from sleeprt.sources.source import ArraySource, Channel
from sleeprt.tables.clock import (
    Clock,
    best_clock,
    counts_rows,
    date_column_for,
    read_clock,
    refuse_unread_times,
    tells_time,
)
from sleeprt.tables.column import Column
from sleeprt.tables.header import Kind
from sleeprt.tables.loading import load
from sleeprt.tables.table import Table
from sleeprt.tables.titles import UNITS_S, key_of

log = logging.getLogger(__name__)

_INTERVAL = re.compile(r"-?\d+(?:\.\d+)?")


def kind_of_title(title: str, unit: str, named: Mapping[str, str]) -> str:
    """The slow kind that the user gave a column, or else the one that its title tells."""
    for kind, label in named.items():
        labels = label.split("+") if kind == MOTION.name else [label]
        if kind in KINDS and key_of(title) in filter(None, map(key_of, labels)):
            return kind if KINDS[kind].hold_range_s else ""
    return slow_kind(Channel(title, 0, unit))


def read_any_table(table: Table, rate_hz: float | None, named: Mapping[str, str]) -> ArraySource:
    name = table.name
    if table.titled("onset") and table.titled("duration"):
        raise InputError(
            f"{name} lists events, and holds no signal. Give the recording that it belongs to."
        )
    signals, clock, other_clocks = read_signals(table, named)
    if clock is None and not rate_hz:
        refuse_unread_times([c for c in table.columns if not kind_of_title(c.title, "", named)])
    is_bare = len(signals) == 1 and not (table.header.titles or named or rate_hz)
    if is_bare and are_untitled_beats(signals[0].values, clock):
        log.warning(
            "%s: taking its untitled values for beat intervals; if they are a wave, give --rate HZ",
            name,
        )
        signals[0].kind = BEATS.name
    if all(signal.kind in (ACTIVITY.name, MOTION.name) for signal in signals):
        raise InputError(
            f"{name} holds only motion, which needs heart data beside it. "
            "Add a column heart_rate_bpm or rr_ms, or give the same session's file of beats or ECG."
        )

    has_heart = any(signal.kind in HEART_KINDS for signal in signals)
    if has_heart and not holds_a_wave(signals, clock, rate_hz, named):
        times = None
        if clock and (unit := wave_unit(clock) if is_fast(signals, clock) else slow_unit(clock)):
            times = row_times(clock, unit, signals, other_clocks)
        return heart_source(name, [signal for signal in signals if signal.kind], times, rate_hz)
    return _wave_source(name, signals, clock, other_clocks, rate_hz)


def read_signals(
    table: Table, named: Mapping[str, str]
) -> tuple[list[Signal], Clock | None, list[Column]]:
    """The columns of samples, the clock, and the other columns that tell the time."""
    timing = [
        column
        for column in table.columns
        if (len(table.columns) > 1 or column.kind is not Kind.NUMBER)
        and not kind_of_title(column.title, column.unit, named)
        and tells_time(column)
    ]
    kinds = _sample_columns(table, timing, named)
    packets = [column for column in kinds if kinds[column] == BEATS.name and _holds_packets(column)]
    clock_column = best_clock([column for column in timing if _may_be_clock(column)])
    dates = clock_column and date_column_for(clock_column, timing)
    clocks = [column for column in (clock_column, dates) if column]
    load(
        table,
        samples=[column for column in kinds if column not in packets],
        clocks=clocks,
        texts=packets,
        may_hold_notes=[c for c in kinds if 2 * c.cells.count("") > len(c.cells)],
    )

    if not max(len(column.cells if column in packets else column.values) for column in kinds):
        raise InputError(f"{table.name} is not a recording: it has no row of samples.")
    signals = []
    for column, kind in kinds.items():
        values = np.empty(0) if column in packets else column.take_values()
        signals.append(Signal(column.title, values, kind, column.unit))
    clock = read_clock(clock_column, dates) if clock_column else None
    for column in packets[:1]:
        clock = _give_each_beat_a_row(column.cells, signals, clock)
    _leave_out_blocked_beats(signals)
    if clock and not np.fmin.reduce(clock.times, initial=np.inf) < np.fmax.reduce(
        clock.times, initial=-np.inf
    ):
        clock = None
    return _without_markers(signals), clock, [each for each in timing if each.kind is not Kind.DATE]


def _may_be_clock(column: Column) -> bool:
    if column.time_unit or "epoch" in column.words:
        return True
    return not counts_rows(column) and "step" not in column.words


def _sample_columns(
    table: Table, timing: Sequence[Column], named: Mapping[str, str]
) -> dict[Column, str]:
    """Each with its slow kind. Untitled ones get the titles by which `--channels` knows them."""
    has_axes = all(map(table.titled, "xyz"))
    person = table.person_column()
    kinds: dict[Column, str] = {}
    for column in table.columns:
        if column in timing or column is person:
            continue
        title = column.title or f"ch{len(kinds) + 1}"
        kind = kind_of_title(title, column.unit, named)
        if has_axes and column.key in ("x", "y", "z"):
            kind = kind or MOTION.name
        may_fill_later = column.kind is Kind.NOTHING and column.title
        if (
            column.kind is Kind.NUMBER
            or may_fill_later
            or (kind == BEATS.name and _holds_packets(column))
        ):
            column.title = title
            column.is_whole = kind == ACTIVITY.name and any(map(str.isdecimal, column.sample))
            kinds[column] = kind
    if not kinds or not table.rows:
        lack = "times but no column of samples" if timing else "no column of samples"
        raise InputError(
            f"{table.name} is not a recording: it has {lack}. "
            "Give a file in a format that `sleeprt stream --help` lists."
        )
    return kinds


def _without_markers(signals: list[Signal]) -> list[Signal]:
    """A column of no known kind that is nearly always empty holds marks, and no samples."""
    filled = [
        signal
        for signal in signals
        if signal.kind or 10 * np.isfinite(signal.values).sum() > len(signal.values)
    ]
    return filled or signals


def _holds_packets(column: Column) -> bool:
    """Whether cells list several intervals, as in `656|652`. `656,652` may also be one number."""
    lists = [_INTERVAL.findall(cell) for cell in column.cells[:2000]]
    if column.kind is not Kind.WORD:
        lists = [each for each in lists if len(each) > 1]
    lengths_ms = in_ms(np.array([text for each in lists for text in each], float))
    is_possible = (lengths_ms >= POSSIBLE_MS[0]) & (lengths_ms <= POSSIBLE_MS[1])
    return bool(len(lengths_ms) and is_possible.mean() > 0.93)


def _give_each_beat_a_row(
    cells: Sequence[str], signals: Sequence[Signal], clock: Clock | None
) -> Clock | None:
    packets = [_INTERVAL.findall(cell) or ["nan"] for cell in cells]
    rows = np.repeat(np.arange(len(packets)), [len(packet) for packet in packets])
    is_added = np.diff(rows, prepend=-1) == 0
    for signal in signals:
        if len(signal.values):
            signal.values = np.where(is_added, np.nan, signal.values[rows])
        else:
            signal.values = np.array([text for packet in packets for text in packet], float)
    return clock and replace(clock, times=clock.times[rows])


def _leave_out_blocked_beats(signals: Sequence[Signal]) -> None:
    """Polar's optical sensors mark the intervals that they took during movement as not valid."""
    by_key = {key_of(signal.label): signal for signal in signals}
    if "blocker" in by_key and "ppintervalms" in by_key:
        by_key["ppintervalms"].values[by_key["blocker"].values == 1] = np.nan


def _wave_source(
    name: str,
    signals: list[Signal],
    clock: Clock | None,
    other_clocks: Sequence[Column],
    rate_hz: float | None,
) -> ArraySource:
    times = None
    unit = wave_unit(clock) if clock and not has_only_minutes(clock) else ""
    if clock and unit in UNITS_S:
        times = row_times(clock, unit, signals, other_clocks)
    sparse = [each for each in signals if each.kind and np.isfinite(each.values).mean() <= 0.5]
    waves = [each for each in signals if not any(each is other for other in sparse)]
    start = times.start(times.seconds[0]) if times else None
    if times and times.agrees_with(rate_hz):
        rows_s = times.seconds
        rows_s -= rows_s[0]
        sparse_s = rows_s - rows_s.min() if sparse else rows_s[:0]
        samples = [_taken(signal) for signal in waves]
        rate_hz, stamps = resample(rows_s, samples)
        how = times.how
    elif rate_hz:
        samples = [signal.values for signal in waves]
        stamps = None
        sparse_s = np.arange(len(samples[0]) if sparse else 0) / rate_hz
        how = "timed by --rate"
    else:
        raise _no_rate(name, waves[0].values)

    is_polar = {"channel0", "ambient"} <= {key_of(signal.label) for signal in waves}
    channels = [Channel(signal.label, rate_hz, signal.unit) for signal in waves]
    if is_polar:
        channels = [
            replace(c, kind="ppg") if key_of(c.label) == "channel0" else c for c in channels
        ]
    source = ArraySource(name, channels, samples, stamps)
    source.ask_when_tied = True
    source.start = start
    source.how = f"at {rate_hz:.4g} Hz, {how}"
    if not sparse:
        return source
    order = np.argsort(sparse_s, kind="stable")
    select_rows(sparse, order)
    return WithTraces(
        source,
        [trace_channel(signal) for signal in sparse],
        lambda: [trace(signal, sparse_s[order], source.span_s() + 1) for signal in sparse],
    )


def _taken(signal: Signal) -> Floats:
    """Its values, which it then lets go of, so that resampling can free them one by one."""
    values = signal.values
    signal.values = values[:0].copy()
    return values


def _no_rate(name: str, values: Floats) -> InputError:
    if len(values) > 4 and np.isin(values[4:], np.arange(-2, 10)).all():
        return InputError(
            f"{name} looks like a hypnogram. Give its recording, or --rate HZ if it is a signal."
        )
    return UnknownRateError(
        f"{name} has no time column that gives a sampling rate. State the rate with --rate HZ, "
        "or name its heart data with --channels beats=LABEL or --channels heart_rate=LABEL."
    )
