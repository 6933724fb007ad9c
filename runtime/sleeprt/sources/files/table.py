"""Signals in any table: bare columns, timed columns, and Empatica E4 and Polar exports."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.kinds import BEATS, MOTION
from sleeprt.base.limits import MIN_PULSE_RATE_HZ
from sleeprt.base.text import header_key
from sleeprt.sources.files.clocks import (
    PLAUSIBLE_HZ,
    clock_times_s,
    fast_rate_hz,
    first_moment,
    is_clock,
    slow_times_s,
    steadiest,
    with_serial_dates_read,
)
from sleeprt.sources.files.columns import Column, Sheet, find_columns
from sleeprt.sources.files.devices.empatica import empatica_source, is_empatica
from sleeprt.sources.files.devices.polar import without_blocked
from sleeprt.sources.files.heart_table import ColumnKinds, heart_source, kind_of_title, refuse_motion_alone, with_kinds
from sleeprt.sources.files.irregular import regularise
from sleeprt.sources.files.traces import HEART_KINDS, WithTraces, in_ms, span_s, trace, trace_channel
from sleeprt.sources.files.wave_or_heart import are_intervals, fits_rate, may_be_raw_pulse
from sleeprt.sources.source import ArraySource, Channel

log = logging.getLogger(__name__)


def read_table(sheet: Sheet, rate_hz: float | None, named: Mapping[str, str]) -> ArraySource:
    found = find_columns(sheet, lambda title: header_key(title) in ("x", "y", "z") or kind_of_title(title, "", named))
    name, columns = sheet.name, without_blocked(list(map(with_serial_dates_read, found)))
    if all(map(is_empatica, columns)):
        return empatica_source(name, columns, rate_hz)
    if {"onset", "duration"} <= {header_key(column.name) for column in columns}:
        raise InputError(f"{name} lists events, and holds no signal. Give the recording that it belongs to.")
    clocks = [c for c in columns if len(columns) > 1 and is_clock(c) and not kind_of_title(c.name, c.unit, named)]
    bare = [column for column in columns if not column.is_moment and all(column is not c for c in clocks)]
    if not bare:
        raise InputError(f"{name} has times but no column of samples. Give a file with the signal.")
    signals = with_kinds(bare, named)
    if len(bare) == 1 and not (bare[0].name or named or rate_hz) and _are_untitled_beats(bare[0].values, clocks):
        log.warning("%s: taking its untitled values for beat intervals; if they are a wave, give --rate HZ", name)
        signals = [(signals[0][0], BEATS.name)]
    refuse_motion_alone(name, signals)
    if any(kind in HEART_KINDS for _, kind in signals):
        rows_hz = rate_hz or _fast_rate_hz(signals, clocks)
        may_hold_wave = any(not kind or (may_be_raw_pulse(column) and kind not in named) for column, kind in signals)
        if not may_hold_wave or rows_hz < 0.9 * MIN_PULSE_RATE_HZ:
            times_of = clock_times_s if rows_hz >= PLAUSIBLE_HZ[0] else slow_times_s
            timed = [(column, times) for column in clocks if (times := times_of(column, name)) is not None]
            return heart_source(name, timed, signals, rate_hz)
    return _wave_source(name, clocks, signals, rate_hz)


def _are_untitled_beats(values: Floats, clocks: Sequence[Column]) -> bool:
    """A time column, if there is one, must be their running sum."""
    sums = (np.abs(in_ms(np.diff(clock.values)) - in_ms(values)[1:]) < 2 for clock in clocks)
    return (not clocks or any(each.mean() > 0.8 for each in sums if len(each))) and are_intervals(values)


def _fast_rate_hz(signals: ColumnKinds, clocks: Sequence[Column]) -> float:
    """The row rate of a table with heart data, if a time column suits a waveform. Otherwise zero."""
    rates = list(filter(None, map(fast_rate_hz, clocks)))
    hearts = [column for column, kind in signals if kind in HEART_KINDS]
    heart = max(hearts, key=lambda column: np.count_nonzero(column.values > 0))
    others = [column for column, kind in signals if kind in ("", MOTION.name)]
    sure = [hz for hz, is_guessed in rates if not is_guessed]
    return max(sure or [hz for hz, _ in rates if fits_rate(heart, others, hz)], default=0.0)


def _wave_source(name: str, clocks: Sequence[Column], signals: ColumnKinds, rate_hz: float | None) -> ArraySource:
    sparse = [(column, kind) for column, kind in signals if kind and np.isfinite(column.values).mean() <= 0.5]
    waves = [column for column, _ in signals if all(column is not other for other, _ in sparse)]
    values, stamps, times_s = [column.values for column in waves], None, None
    timed = [times for column in clocks if (times := clock_times_s(column, name)) is not None]
    if timed:
        even = regularise(steadiest(timed), values)
        if rate_hz is None or abs(even[0] / rate_hz - 1) < 0.1:
            (rate_hz, values, stamps), times_s = even, steadiest(timed)
        else:
            log.warning("%s: its times say %.4g Hz; ignoring them for --rate %g", name, even[0], rate_hz)
    elif rate_hz is None:
        if len(values[0]) > 4 and np.isin(values[0][4:], np.arange(-2, 10)).all():
            raise InputError(f"{name} looks like a hypnogram. Give its recording, or --rate HZ if it is a signal.")
        raise InputError(
            f"{name} has no time column that gives a sampling rate. State the rate with --rate HZ, "
            "or name its heart data with --channels beats=LABEL or --channels heart_rate=LABEL."
        )

    polar = {"channel0", "ambient"} <= {header_key(column.name) for column in waves}
    kinds = ["ppg" if polar and header_key(column.name) == "channel0" else "" for column in waves]
    source = ArraySource(
        name, [Channel(c.name, rate_hz, c.unit, k) for c, k in zip(waves, kinds, strict=True)], values, stamps
    )
    source.ask_when_tied = True
    source.start = first_moment(clocks, timed)
    if not sparse:
        return source
    rows_s = np.arange(len(waves[0].values)) / rate_hz if times_s is None else times_s - np.nanmin(times_s)
    rows = np.argsort(rows_s, kind="stable")
    return WithTraces(
        source,
        [trace_channel(column, kind) for column, kind in sparse],
        lambda: [trace(column.values[rows], kind, rows_s[rows], span_s(source) + 1) for column, kind in sparse],
    )
