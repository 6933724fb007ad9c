"""BrainFlow's text: no titles, a packet number, the board's inputs, Unix time and a marker."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.sources.files.devices.arrivals import (
    arrival_rate_hz,
    device_source,
    fitting_hz,
    read_stamped,
)
from sleeprt.sources.intake.muse_stamps import unspread
from sleeprt.sources.source import ArraySource, Channel
from sleeprt.tables.clock import is_unix_time
from sleeprt.tables.column import Column
from sleeprt.tables.header import Kind
from sleeprt.tables.table import Table

log = logging.getLogger(__name__)

_LOWEST_EEG_HZ = 80.0  # the presets for motion are slower
_PULSE_TIME_AT, _OPTICS_TIME_AT, _MOTION_TIMES_AT = 4, 18, (7, 10)
_MUSE_PULSE_HZ, _EMOTIBIT_HZ = 64.0, (25.0, 100.0)


@dataclass(frozen=True)
class Board:
    name: str
    n_channels: int
    rates_hz: tuple[float, ...]
    first_column: int = 1


_MUSE, _ANT_HZ = Board("a Muse", 4, (256,)), (2000, 1000, 500, 512)
# The file does not name its board, so it is inferred from the time column's index and the rate.
# A table reads old layouts too, and without the library. A test checks it against BrainFlow.
BOARDS = {
    5: (_MUSE, Board("an Enophone", 4, (250,))),
    6: (_MUSE, Board("a BrainBit or an Explore", 4, (250,))),
    9: (Board("a PiEEG, an OB5000 or a Synchroni", 8, (250,)), Board("a Muse S Athena", 4, (256,))),
    10: (Board("a Crown, a BrainBit or an Explore", 8, (256, 250, 512, 2000)),),
    11: (Board("a Knight or a BioListener", 8, (125, 500)),),
    13: (Board("a Ganglion", 4, (200,)),),
    16: (Board("a BrainAlive", 8, (250,)),),
    17: (Board("a Unicorn", 8, (250,), first_column=0),),
    19: (Board("a Galea", 10, (250,), first_column=7),),
    20: (Board("a Knight", 8, (125,)), Board("an ANT Neuro amplifier", 16, _ANT_HZ)),
    22: (Board("a Cyton", 8, (250, 500, 1000)),),
    23: (Board("a Ganglion on WiFi", 4, (1600,)), Board("an NTL board", 8, (250,))),
    25: (Board("an OB3000", 23, (500,)),),
    27: (Board("a Galea", 16, (250,), first_column=9),),
    30: (Board("a Cyton with Daisy", 16, (125, 250, 500, 1000)),),
    32: (Board("an ANT Neuro amplifier", 24, (4096, *_ANT_HZ)),),
    33: (Board("a FreeEEG32 or an IronBCI", 32, (512,)),),
    34: (Board("an ANT Neuro amplifier or an Explore", 32, (*_ANT_HZ, 250)),),
    129: (Board("a FreeEEG128", 128, (256,)),),
} | {
    time_at: (Board("an ANT Neuro amplifier", n_channels, _ANT_HZ),)
    for time_at, n_channels in {
        12: 8,
        18: 16,
        36: 32,
        58: 32,
        60: 32,
        66: 64,
        68: 64,
        90: 64,
        92: 64,
    }.items()
}


def fits(table: Table) -> bool:
    return _time_at(_columns_of(table)) is not None


def _columns_of(table: Table) -> list[Column]:
    """It may have been through pandas, which numbers the columns and may add an index."""
    titles = table.header.titles
    if not all(title.isdecimal() for title in titles[1:]):
        return []
    return table.columns[1:] if titles[:1] == [""] else table.columns


def _time_at(columns: Sequence[Column]) -> int | None:
    """The place of the time column; None if these are not BrainFlow's."""
    if len(columns) < _PULSE_TIME_AT + 2:
        return None
    if any(column.kind not in (Kind.NUMBER, Kind.NOTHING) for column in columns):
        return None
    first, before_last, last = (np.nan_to_num(columns[at].values) for at in (0, -2, -1))
    starts_with_packet = np.mean((first % 1 == 0) & (first >= 0) & (first < 1e9)) > 0.9
    ends_with_marker = np.mean(last == 0) > 0.5
    if is_unix_time(float(np.median(before_last))) and ends_with_marker:
        time_at = len(columns) - 2
        starts_with_eeg = any(not board.first_column for board in BOARDS.get(time_at, ()))
        return time_at if starts_with_packet or starts_with_eeg else None
    # Early releases had no marker. Only a wide table is surely BrainFlow's.
    time_at = len(columns) - 1
    is_early = starts_with_packet and time_at > 12 and time_at in BOARDS
    return time_at if is_early and is_unix_time(float(np.median(last))) else None


def read(table: Table, rate_hz: float | None) -> ArraySource:
    columns = _columns_of(table)
    time_at = _time_at(columns) or 0
    boards = BOARDS.get(time_at, ())
    packet_numbers = columns[0].cells[:400]
    # A Muse numbers its packets, and the others their samples.
    if len(set(packet_numbers)) < 0.6 * len(packet_numbers):
        boards = tuple(board for board in boards if "Muse" in board.name) or boards
    widest = max(boards, key=lambda board: board.n_channels, default=Board("", time_at - 1, ()))
    inputs = columns[widest.first_column :][: widest.n_channels]
    columns[time_at].title = "Unix time"
    signals, times = read_stamped(table, inputs, [columns[time_at]], "seconds", 1)

    times_s = None
    start = None
    if times:
        times_s = times.seconds
        is_muses_pulse = (
            time_at == _PULSE_TIME_AT and (arrival_rate_hz(times_s) or 0) > 1.2 * _EMOTIBIT_HZ[0]
        )
        if _MUSE in boards or is_muses_pulse:
            times_s, _ = unspread(times_s, _MUSE.rates_hz[0] if boards else _MUSE_PULSE_HZ)
        start = times.start(times_s[0])
    found_hz = rate_hz or (None if times_s is None else arrival_rate_hz(times_s))
    labels = [f"ch{at + 1}" for at in range(len(inputs))]
    channels, usual_hz = _describe(table.name, labels, time_at, boards, found_hz)
    samples = [signal.values for signal in signals[: len(channels)]]
    source = device_source(table.name, channels, samples, times_s, usual_hz, rate_hz)
    source.ask_when_tied = not channels[0].kind
    source.start = start
    return source


def _describe(
    name: str, labels: Sequence[str], time_at: int, boards: Sequence[Board], found_hz: float | None
) -> tuple[list[Channel], Sequence[float]]:
    """The channels, and the rates that such a board has."""
    is_slow = found_hz is not None and found_hz < _LOWEST_EEG_HZ
    if is_slow and time_at in _MOTION_TIMES_AT:
        raise InputError(
            f"{name} has the columns and the rate of BrainFlow's motion sensors. "
            "Give the file of the preset that holds the board's EEG or PPG."
        )
    if boards and not is_slow:
        rate_hz = fitting_hz(found_hz or 0, [hz for board in boards for hz in board.rates_hz])
        board = next((board for board in boards if rate_hz in board.rates_hz), boards[0])
        labels = labels[: board.n_channels]
        log.warning(
            "%s: taking it for BrainFlow's text from %s, with EEG in ch1 to %s",
            name,
            board.name,
            labels[-1],
        )
        return [Channel(label, 0, "uV", "eeg") for label in labels], board.rates_hz
    if (
        time_at == _OPTICS_TIME_AT and found_hz and abs(found_hz / _MUSE_PULSE_HZ - 1) < 0.15
    ):  # a Muse S Athena
        return [Channel(label.replace("ch", "Optics"), 0) for label in labels], (_MUSE_PULSE_HZ,)
    if time_at == _PULSE_TIME_AT and found_hz:
        infrared = labels[1] if 0.7 < found_hz / _MUSE_PULSE_HZ < 1.1 else labels[0]
        channels = [
            Channel(label, 0, passed_over="" if label == infrared else "not infrared")
            for label in labels
        ]
        return channels, (_MUSE_PULSE_HZ, *_EMOTIBIT_HZ)
    return [Channel(label, 0) for label in labels], ()
