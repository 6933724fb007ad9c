"""BrainFlow's text: no titles, a packet number, the board's inputs, Unix time and a marker."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from sleeprt.base.errors import InputError
from sleeprt.base.text import MISSING
from sleeprt.sources.files.clocks import is_unix_time, unix_seconds
from sleeprt.sources.files.columns import Sheet, cell_number, is_value, read_columns, typical_row
from sleeprt.sources.files.devices.arrivals import arrival_rate_hz, device_source, first_arrival, fitting_hz
from sleeprt.sources.muse_stamps import unspread
from sleeprt.sources.source import Channel, Source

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
    for time_at, n_channels in {12: 8, 18: 16, 36: 32, 58: 32, 60: 32, 66: 64, 68: 64, 90: 64, 92: 64}.items()
}


def read_brainflow(sheet: Sheet, rate_hz: float | None) -> Source | None:
    if not (example := typical_row(sheet.rows)):
        return None
    first = next(at for at, row in enumerate(sheet.rows) if len(row) == len(example))
    n_skipped = 0
    if _numbers_the_columns(sheet.rows[first]):
        n_skipped, first = int(not sheet.rows[first][0]), first + 1
    elif not any(map(is_value, sheet.rows[first])):
        return None
    head = [row[n_skipped:] for row in sheet.rows[first:] if len(row) == len(example)]
    if (time_at := _time_column(head)) is None:
        return None
    boards = BOARDS.get(time_at, ())
    if len({row[0] for row in head}) < 0.6 * len(head):  # a Muse numbers its packets, and the others their samples
        boards = tuple(board for board in boards if "Muse" in board.name) or boards
    widest = max(boards, key=lambda board: board.n_channels, default=Board("", time_at - 1, ()))
    inputs = range(widest.first_column, widest.first_column + widest.n_channels)
    titles = {n_skipped + at: f"ch{number}" for number, at in enumerate((*inputs, time_at), start=1)}
    *columns, clock = read_columns(sheet, first, titles, len(example))
    times_s = unix_seconds(clock)
    if _MUSE in boards or (time_at == _PULSE_TIME_AT and (arrival_rate_hz(times_s) or 0) > 1.2 * _EMOTIBIT_HZ[0]):
        times_s, _ = unspread(times_s, _MUSE.rates_hz[0] if boards else _MUSE_PULSE_HZ)
    found_hz = rate_hz or arrival_rate_hz(times_s)
    channels, usual_hz = _describe(sheet.name, [column.name for column in columns], time_at, boards, found_hz)
    signals = [column.values for column in columns[: len(channels)]]
    source = device_source(sheet.name, channels, signals, times_s, usual_hz, rate_hz)
    source.ask_when_tied = not channels[0].kind
    source.start = first_arrival(times_s)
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
        log.warning("%s: taking it for BrainFlow's text from %s, with EEG in ch1 to %s", name, board.name, labels[-1])
        return [Channel(label, 0, "uV", "eeg") for label in labels], board.rates_hz
    if time_at == _OPTICS_TIME_AT and found_hz and abs(found_hz / _MUSE_PULSE_HZ - 1) < 0.15:  # a Muse S Athena
        return [Channel(label.replace("ch", "Optics"), 0) for label in labels], (_MUSE_PULSE_HZ,)
    if time_at == _PULSE_TIME_AT and found_hz:
        infrared = labels[1] if 0.7 < found_hz / _MUSE_PULSE_HZ < 1.1 else labels[0]
        channels = [Channel(label, 0, passed_over="" if label == infrared else "not infrared") for label in labels]
        return channels, (_MUSE_PULSE_HZ, *_EMOTIBIT_HZ)
    return [Channel(label, 0) for label in labels], ()


def _numbers_the_columns(row: Sequence[str]) -> bool:
    """The titles that pandas gives, with or without an empty one over its index."""
    titles = list(row[1:] if row and not row[0] else row)
    return titles == [str(at) for at in range(len(titles))]


def _time_column(rows: Sequence[Sequence[str]]) -> int | None:
    """None if these rows are not BrainFlow's."""
    values = [0.0 if cell.casefold() in MISSING else cell_number(cell) for cell in typical_row(rows)]
    if len(values) < _PULSE_TIME_AT + 2 or None in values:
        return None
    starts_with_packet = (values[0] or 0) % 1 == 0 and 0 <= (values[0] or 0) < 1e9
    ends_with_marker = sum(cell_number(row[-1]) == 0 for row in rows) > len(rows) / 2
    if is_unix_time(values[-2]) and ends_with_marker:
        starts_with_eeg = any(not board.first_column for board in BOARDS.get(len(values) - 2, ()))
        return len(values) - 2 if starts_with_packet or starts_with_eeg else None
    # Early releases had no marker. Only a wide table is surely BrainFlow's.
    is_early = starts_with_packet and len(values) > 13 and len(values) - 1 in BOARDS
    return len(values) - 1 if is_early and is_unix_time(values[-1]) else None
