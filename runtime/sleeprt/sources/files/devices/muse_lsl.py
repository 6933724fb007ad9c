"""The CSV of `muselsl record`: a Muse's EEG under muse-lsl's stamps, rounded to the millisecond."""

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.text import header_key
from sleeprt.sources.files.clocks import clock_times_s
from sleeprt.sources.files.columns import Sheet, read_columns
from sleeprt.sources.files.devices.arrivals import device_source, first_arrival
from sleeprt.sources.muse_stamps import PACKET, RATE_HZ, MuseStamps
from sleeprt.sources.source import Channel, Source

_SITES, _AUX = ("tp9", "af7", "af8", "tp10"), "rightaux"
_PACKETS_FOR_A_PERIOD = 512
_MOST_MARKERS = 8  # columns that appear, with no title, once a marker has come


def read_muse_lsl(sheet: Sheet, rate_hz: float | None) -> Source | None:
    keyed = ([header_key(cell) for cell in row] for row in sheet.rows[:20])
    title_row, keys = next(((at, row) for at, row in enumerate(keyed) if {"timestamps", *_SITES} <= set(row)), (0, []))
    if not keys:
        return None
    titles = sheet.rows[title_row]
    wanted = {
        at: titles[at] for at in (keys.index("timestamps"), *(at for at, k in enumerate(keys) if k in (*_SITES, _AUX)))
    }
    clock, *columns = read_columns(sheet, title_row + 1, wanted, len(titles) + _MOST_MARKERS)
    stamps = clock_times_s(clock, sheet.name)
    times_s = stamps = np.full(len(clock.values), np.nan) if stamps is None else stamps
    # An Athena has no input AUX, and its stamps are not miscounted.
    if _AUX in keys and len(stamps) > 2 * PACKET and np.isfinite(stamps).all():
        times_s = MuseStamps(RATE_HZ, recognised=True).mended(_unrounded(stamps))
    channels = [Channel(column.name, 0, "uV") for column in columns]
    source = device_source(sheet.name, channels, [column.values for column in columns], times_s, [RATE_HZ], rate_hz)
    source.start = first_arrival(stamps, [clock])
    return source


def _unrounded(times_s: Floats) -> Floats:
    """Undo the rounding by fitting a line to each packet's stamps. Losses show where the packets begin."""
    jumps = np.flatnonzero(np.abs(np.diff(times_s)) > 0.9 * PACKET / RATE_HZ) + 1
    first = int(np.bincount(jumps % PACKET, minlength=1).argmax())
    end = first + (len(times_s) - first) // PACKET * PACKET
    packets, places = times_s[first:end].reshape(-1, PACKET), np.arange(PACKET) - (PACKET - 1) / 2
    middles_s = packets.mean(axis=1, keepdims=True)
    slopes_s = (packets - middles_s) @ places / (places @ places)
    is_whole = np.abs(packets - middles_s - np.outer(slopes_s, places)).max(axis=1) < 0.002
    window = np.ones(_PACKETS_FOR_A_PERIOD)
    periods_s = (np.convolve(slopes_s * is_whole, window) / np.convolve(is_whole, window))[: len(packets)]
    periods_s = np.where(np.abs(periods_s - slopes_s) < 1e-4, periods_s, slopes_s)  # the period jumps at a wrap
    lines = np.where(is_whole[:, None], middles_s + np.outer(periods_s, places), packets)
    return np.concatenate((times_s[:first], lines.ravel(), times_s[end:]))
