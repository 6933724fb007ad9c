"""The CSV of Mind Monitor, the app for Muse headbands."""

import re
from dataclasses import replace

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MIN_RATE_HZ
from sleeprt.base.text import header_key
from sleeprt.sources.files.clocks import moment_seconds, unix_seconds
from sleeprt.sources.files.columns import Sheet, is_value, read_columns
from sleeprt.sources.files.devices.arrivals import arrival_rate_hz, device_source, first_arrival
from sleeprt.sources.source import Channel, Source

_RATE_HZ, _FIRST_MUSE_HZ = 256.0, 220.0
_RAW = re.compile(r"raw(tp9|af7|af8|tp10|fp1|fp2)")
_BAND = re.compile(r"(delta|theta|alpha|beta|gamma)(tp9|af7|af8|tp10)")
_OTHER_APPS_RAW = re.compile(r"(eeg)?(tp9|af7|af8|tp10)|eeg\d")
_AUX = re.compile(r"aux(right|left|\d)?")
_PULSE = re.compile(r"ppg(ir|red)|optics\d+")
_HOW_TO_RECORD = "In Mind Monitor's settings, set Recording Interval to Constant, and record again."


def _title_row(sheet: Sheet) -> int | None:
    for at, row in enumerate(sheet.rows):
        keys = [header_key(cell) for cell in row if cell[:1].isalpha()]
        only_bands = any(map(_BAND.fullmatch, keys)) and not any(map(_OTHER_APPS_RAW.fullmatch, keys))
        if "timestamp" in keys and (only_bands or any(map(_RAW.fullmatch, keys))):
            return at
    return None


def is_mind_monitor(sheet: Sheet) -> bool:
    return _title_row(sheet) is not None


def read_mind_monitor(sheet: Sheet, rate_hz: float | None) -> Source | None:
    if (title_row := _title_row(sheet)) is None:
        return None
    titles = sheet.rows[title_row]
    keys = [header_key(title) for title in titles]
    raw = [at for at, key in enumerate(keys) if _RAW.fullmatch(key)]
    if not raw:
        raise InputError(f"{sheet.name} holds band powers, but no RAW_ column of EEG. {_HOW_TO_RECORD}")
    others = [at for at, key in enumerate(keys) if _AUX.fullmatch(key) or _PULSE.fullmatch(key)]
    time_at = keys.index("timestamp")
    has_times = any(is_value(cell) for row in sheet.rows[title_row + 1 :] for cell in row[time_at : time_at + 1])
    wanted = {at: titles[at] for at in (*raw, *others, *([time_at] if has_times else []))}
    columns = read_columns(sheet, title_row + 1, wanted, len(titles))
    clocks = [columns.pop()] if has_times else []

    # A blink, a marker or a lost link has a row of its own, with a time but no sample.
    is_sample = np.any([np.isfinite(column.values) for column in columns[: len(raw)]], axis=0)
    times_s = np.full(len(is_sample), np.nan)
    for clock in clocks:
        times_s = moment_seconds(clock, sheet.name) if clock.is_moment else unix_seconds(clock)
    times_s = times_s[is_sample]
    if (arrived_hz := arrival_rate_hz(times_s)) and arrived_hz < MIN_RATE_HZ / 2:
        raise InputError(
            f"{sheet.name} has one row every {1 / arrived_hz:.2g} s, but staging needs the raw EEG, "
            f"256 rows a second. {_HOW_TO_RECORD}"
        )
    # Without times, rows a second apart could not be told from raw EEG.
    is_first_muse = not others and "gyrox" not in keys
    usual_hz = () if not arrived_hz else (_RATE_HZ, _FIRST_MUSE_HZ) if is_first_muse else (_RATE_HZ,)
    channels = [Channel(c.name, 0, "" if _PULSE.fullmatch(header_key(c.name)) else "uV") for c in columns]
    source = device_source(sheet.name, channels, [c.values[is_sample] for c in columns], times_s, usual_hz, rate_hz)
    source.start = first_arrival(times_s, [replace(clock, values=times_s) for clock in clocks])
    return source
