"""The file on an EmotiBit's card.

Each line is a packet: milliseconds, its number, a count, a tag, a version, a reliability, samples.
"""

import logging
import math
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.sources.files.devices.arrivals import device_source
from sleeprt.sources.source import ArraySource, Channel
from sleeprt.tables.loading import all_rows
from sleeprt.tables.numbers import number
from sleeprt.tables.table import Table, cell_at

log = logging.getLogger(__name__)

_RATES_HZ = (25.0, 100.0)  # by its firmware
_PULSE_TAGS = ("PI", "PG", "PR")  # infrared, green, red
_TAG = re.compile(r"[A-Z][A-Z0-9%]", re.IGNORECASE)
_COUNT_AT = 2
_TAG_AT = 3
_PAYLOAD_AT = 6


def is_card(table: Table) -> bool:
    rows = table.head[:400]
    return 2 * sum(_is_packet(row.cells) for row in rows) > len(rows)


def _is_packet(cells: list[str]) -> bool:
    if len(cells) < _PAYLOAD_AT or not _TAG.fullmatch(cells[_TAG_AT]):
        return False
    return all(number(cells[at]) is not None for at in range(_PAYLOAD_AT) if at != _TAG_AT)


def read_card(table: Table, rate_hz: float | None) -> ArraySource:
    times_ms = array("d")
    colours = {tag: array("d") for tag in _PULSE_TAGS}
    n_samples = 0
    for stamp_ms, tag, samples in _pulse_packets(table):
        # The colours of one reading follow each other under the stamp of their last sample.
        is_same_reading = times_ms[-1:].tolist() == [stamp_ms] and len(samples) == n_samples
        if not is_same_reading or len(colours[tag]) >= len(times_ms):
            n_samples = len(samples)
            times_ms.extend([stamp_ms] * n_samples)
        n_lost = len(times_ms) - n_samples - len(colours[tag])
        colours[tag].extend([math.nan] * n_lost + samples)
    if not times_ms:
        raise InputError(
            f"{table.name} holds no packet of EmotiBit's PPG (PI, PG or PR). "
            "Record again with it on."
        )
    signals = {
        tag: np.pad(np.array(values), (0, len(times_ms) - len(values)), constant_values=np.nan)
        for tag, values in colours.items()
        if values
    }
    channels = [Channel(tag, 0, kind="ppg") for tag in signals]
    times_s = np.array(times_ms) / 1000
    source = device_source(
        table.name, channels, list(signals.values()), times_s, _RATES_HZ, rate_hz
    )
    source.start = _start(table, times_ms[0])
    return source


def _count(cell: str) -> float | None:
    """All its numbers are whole, so a comma can only group thousands."""
    return number(cell, thousands_mark=",")


def _pulse_packets(table: Table) -> Iterator[tuple[float, str, list[float]]]:
    damaged_lines = []
    for line, cells in all_rows(table):
        tag = cell_at(cells, _TAG_AT).upper()
        if tag in _PULSE_TAGS:
            stamp_ms = _count(cells[0])
            samples = [value for cell in cells[_PAYLOAD_AT:] if (value := _count(cell)) is not None]
            is_whole = len(samples) == len(cells) - _PAYLOAD_AT == _count(cells[_COUNT_AT])
            if stamp_ms is not None and samples and is_whole:
                yield stamp_ms, tag, samples
            else:
                damaged_lines.append(line)
        elif cells[0][:1].isdigit() and not _TAG.fullmatch(tag):
            damaged_lines.append(line)
    if damaged_lines:
        said = "%s: leaving out %d damaged packet(s), the first on line %d"
        log.warning(said, table.name, len(damaged_lines), damaged_lines[0])


def _start(table: Table, first_ms: float) -> datetime | None:
    """The packet that begins a recording holds the time on the computer that began it."""
    for _, cells in table.head:
        if cell_at(cells, _TAG_AT) == "RB":
            with suppress(ValueError, OverflowError):
                began = datetime.strptime(cell_at(cells, _PAYLOAD_AT)[:26], "%Y-%m-%d_%H-%M-%S-%f")
                return began + timedelta(milliseconds=first_ms - (_count(cells[0]) or 0))
    return None
