"""The OpenBCI GUI's text.

It has titles from version 5 on; before, its notes describe the columns.
"""

import re

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_RATE_HZ
from sleeprt.sources.files.devices.arrivals import Stamped
from sleeprt.sources.source import ArraySource
from sleeprt.tables.header import Kind
from sleeprt.tables.table import Table

_RATES_HZ = (250.0, 200.0, 125.0)  # Cyton, Ganglion, Cyton with Daisy
_CHANNEL_COUNTS = (16, 8, 4)


def read(table: Table, rate_hz: float | None) -> ArraySource:
    if not table.titled("exgchannel0"):
        table = table.retitled(_old_titles(table), table.rows)
    stated_hz = _noted(table, "Sample Rate")
    rates_hz = (stated_hz,) if 1 <= stated_hz <= MAX_RATE_HZ else _RATES_HZ
    return Stamped({r"exgchannel\d+": "uV"}, "timestamp.*", rates_hz, kind="eeg")(table, rate_hz)


def _noted(table: Table, key: str) -> float:
    match = re.search(rf"{key}\s*=\s*(\d+(?:\.\d+)?)", "\n".join(table.notes), re.IGNORECASE)
    return float(match[1]) if match else 0.0


def _old_titles(table: Table) -> list[str]:
    """A sample's index, the channels, a few other inputs, and then the times."""
    titles = [""]
    for column in table.columns[1:]:
        is_stamp = column.kind is Kind.TIME or (column.values > 1e9).any()
        titles.append("Timestamp" if is_stamp else "")
    n_inputs = titles.count("") - 1
    usual_count = next((count for count in _CHANNEL_COUNTS if count <= n_inputs), 4)
    n_channels = _noted(table, "Number of channels") or usual_count
    if not 1 <= n_channels <= n_inputs:
        raise InputError(
            f"{table.name} has no rows with the samples of {n_channels:g} channels. "
            "Record again, and check that the board is streaming."
        )
    for at in range(int(n_channels)):
        titles[at + 1] = f"EXG Channel {at}"
    return titles
