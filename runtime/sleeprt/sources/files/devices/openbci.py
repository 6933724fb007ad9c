"""The OpenBCI GUI's text. Its columns have titles from version 5 on; before, the notes above describe them."""

import re
from collections.abc import Sequence

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_RATE_HZ
from sleeprt.base.text import header_key
from sleeprt.sources.files.clocks import moment_seconds, unix_seconds
from sleeprt.sources.files.columns import Sheet, cell_number, is_value, open_sheet, read_columns, typical_row
from sleeprt.sources.files.devices.arrivals import arrival_rate_hz, device_source, first_arrival
from sleeprt.sources.source import Channel, Source

_RATES_HZ = (250.0, 200.0, 125.0)  # Cyton, Ganglion, Cyton with Daisy
_CHANNEL_COUNTS = (16, 8, 4)
_EXG = re.compile(r"exgchannel\d+")
_CARD_ROW = re.compile(r"(?=.*[A-F])[\dA-F]{2}(,[\dA-F]{6}){8}")
_DECIMAL_COMMAS = re.compile(r"\d+(, -?\d+,\d+){4}")  # old versions write numbers in the system's locale


def read_openbci(sheet: Sheet, rate_hz: float | None) -> Source | None:
    if 2 * sum(bool(_CARD_ROW.match(line)) for _, line in sheet.head) > len(sheet.head):
        raise InputError(
            f"{sheet.name} is the hexadecimal text of a Cyton's SD card. Convert it with the OpenBCI GUI, or save its "
            "channels as a table in microvolts (signed 24-bit counts times 0.02235) and give --rate 250."
        )
    notes = "\n".join(line for _, line in sheet.head if "%" in line)
    title_row = next((at for at, row in enumerate(sheet.rows) if "exgchannel0" in map(header_key, row)), None)
    if title_row is None and not re.search(r"% ?OpenBCI Raw", notes, re.IGNORECASE):
        return None
    if any(_DECIMAL_COMMAS.match(line) for _, line in sheet.head):
        sheet = open_sheet(((number, line.replace(", ", ";")) for number, line in sheet.lines()), sheet.name)
    example = typical_row([row for row in sheet.rows if row and is_value(row[0])])
    titles = _old_titles(sheet.name, example, notes) if title_row is None else sheet.rows[title_row]
    signals = {at: title for at, title in enumerate(titles) if _EXG.fullmatch(header_key(title))}
    stamps = {
        at: title
        for at, (title, cell) in enumerate(zip(titles, example, strict=False))
        if header_key(title).startswith("timestamp") and is_value(cell)
    }
    first = 0 if title_row is None else title_row + 1
    columns = read_columns(sheet, first, signals | stamps, max(len(titles), len(example)))
    columns, clocks = columns[: len(signals)], columns[len(signals) :]

    # Unix time comes first, as it knows no midnight and no summer time.
    ordered = sorted(clocks, key=lambda clock: clock.is_moment)
    timed = (moment_seconds(c, sheet.name) if c.is_moment else unix_seconds(c) for c in ordered)
    times_s = next(filter(arrival_rate_hz, timed), np.full(len(columns[0].values), np.nan))
    stated_hz = _noted(notes, "Sample Rate")
    source = device_source(
        sheet.name,
        [Channel(column.name, 0, "uV", "eeg") for column in columns],
        [column.values for column in columns],
        times_s,
        [stated_hz] if stated_hz and 1 <= stated_hz <= MAX_RATE_HZ else _RATES_HZ if arrival_rate_hz(times_s) else (),
        rate_hz,
    )
    source.start = first_arrival(times_s, clocks)
    return source


def _noted(notes: str, key: str) -> float | None:
    match = re.search(rf"{key}\s*=\s*(\d+(?:\.\d+)?)", notes, re.IGNORECASE)
    return float(match[1]) if match else None


def _old_titles(name: str, example: Sequence[str], notes: str) -> list[str]:
    """A sample's index, the channels, a few accelerometer or other inputs, and then the times."""
    n_inputs = next((at for at, cell in enumerate(example[1:]) if _is_stamp(cell)), len(example) - 1)
    n_channels = _noted(notes, "Number of channels") or next((n for n in _CHANNEL_COUNTS if n <= n_inputs), 4)
    if not 1 <= n_channels <= n_inputs:
        raise InputError(
            f"{name} has no rows with the samples of {n_channels:g} channels. "
            "Record again, and check that the board is streaming."
        )
    titles = ["", *(f"EXG Channel {at}" if at < n_channels else "" for at in range(n_inputs))]
    return titles + ["Timestamp"] * (len(example) - len(titles))


def _is_stamp(cell: str) -> bool:
    value = cell_number(cell)
    return value is None or value > 1e9
