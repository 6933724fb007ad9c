"""Signals in any table: bare columns, timed columns, and Empatica E4 and Polar exports."""

import logging
from collections.abc import Sequence

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MIN_PULSE_RATE_HZ
from sleeprt.base.text import header_key
from sleeprt.sources.files.clocks import clock_times_s, first_moment, is_clock, is_unix_time, with_serial_dates_read
from sleeprt.sources.files.columns import Column, Sheet, find_columns
from sleeprt.sources.files.irregular import regularise
from sleeprt.sources.files.moments import utc_moment
from sleeprt.sources.source import ArraySource, Channel, Source

log = logging.getLogger(__name__)


def read_table(sheet: Sheet, rate_hz: float | None) -> Source:
    name, columns = sheet.name, list(map(with_serial_dates_read, find_columns(sheet)))
    if all(map(_is_empatica, columns)):
        return _empatica(name, columns, rate_hz)
    if {"onset", "duration"} <= {header_key(column.name) for column in columns}:
        raise InputError(f"{name} lists events, and holds no signal. Give the recording that it belongs to.")
    clocks = [column for column in columns if len(columns) > 1 and is_clock(column)]
    signals = [column for column in columns if not column.is_moment and all(column is not c for c in clocks)]
    if not signals:
        raise InputError(f"{name} has times but no column of samples. Give a file with the signal.")
    values, stamps = [column.values for column in signals], None
    timed = [times for column in clocks if (times := clock_times_s(column, name)) is not None]
    if timed:
        # A sensor's own clock is steadier than that of the phone which received the samples.
        steadiest = min(timed, key=lambda times: (np.mean(np.diff(times) <= 0), -len(np.unique(times))))
        even = regularise(steadiest, values)
        if rate_hz is None or abs(even[0] / rate_hz - 1) < 0.1:
            rate_hz, values, stamps = even
        else:
            log.warning("%s: its times say %.4g Hz; ignoring them for --rate %g", name, even[0], rate_hz)
    elif rate_hz is None:
        if len(values[0]) > 4 and np.isin(values[0][4:], np.arange(-2, 10)).all():
            raise InputError(f"{name} looks like a hypnogram. Give its recording, or --rate HZ if it is a signal.")
        raise InputError(f"{name} has no time column that gives a sampling rate. State the rate with --rate HZ.")

    polar = {"channel0", "ambient"} <= {header_key(column.name) for column in signals}
    kinds = ["ppg" if polar and header_key(column.name) == "channel0" else "" for column in signals]
    source = ArraySource(
        name, [Channel(c.name, rate_hz, c.unit, k) for c, k in zip(signals, kinds, strict=True)], values, stamps
    )
    source.ask_when_tied = True
    source.start = first_moment(clocks, timed)
    return source


def _after_blanks(column: Column) -> Floats:
    return column.values[np.isfinite(column.values).argmax() :] if len(column.values) else column.values


def _is_empatica(column: Column) -> bool:
    """Its first two lines are the start in Unix time and the rate."""
    values = _after_blanks(column)
    return len(values) > 2 and is_unix_time(values[0]) and not any(map(is_unix_time, values[1:3]))


def _empatica(name: str, columns: Sequence[Column], rate_hz: float | None) -> Source:
    values = _after_blanks(columns[0])
    start_s, stated_hz = values[:2]
    if len(columns) > 1 or stated_hz < MIN_PULSE_RATE_HZ:
        raise InputError(f"{name} is from an Empatica session, but is not its pulse wave. Give that session's BVP.csv.")
    if rate_hz is None and not stated_hz <= 2048:
        raise InputError(f"{name} lacks the rate that Empatica writes below the start. State it with --rate 64.")
    source = ArraySource(name, [Channel("BVP", rate_hz or float(stated_hz))], [values[2:]])
    source.start = utc_moment(start_s)
    return source
