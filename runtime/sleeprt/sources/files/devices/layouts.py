"""The devices whose tables sleeprt knows. To add one, add a row to `LAYOUTS`."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from sleeprt.base.errors import InputError
from sleeprt.sources.files.devices import brainflow, emotibit, empatica, muse, openbci, polar
from sleeprt.sources.files.devices.arrivals import Stamped
from sleeprt.sources.source import ArraySource
from sleeprt.tables.table import Table

Fits = Callable[[Table], bool]
Reader = Callable[[Table, float | None], ArraySource]  # also takes the user's --rate


@dataclass(frozen=True)
class Layout:
    name: str
    fits: Fits
    read: Reader


def has_titles(*patterns: str) -> Fits:
    """Each pattern must match some title, in lower case and without spaces or punctuation."""
    return lambda table: all(map(table.matching, patterns))


def has_text(pattern: str) -> Fits:
    """The pattern must be found among the notes or the first rows, which are joined by commas."""

    def fits(table: Table) -> bool:
        lines = [*table.notes[:50], *(",".join(row.cells) for row in table.head[:50])]
        return bool(re.search(pattern, "\n".join(lines), re.MULTILINE))

    return fits


def refused(why: str) -> Reader:
    def read(table: Table, _: float | None) -> ArraySource:
        raise InputError(f"{table.name} {why.format(last_title=table.columns[-1].name)}")

    return read


_MUSE_SITE = "(tp9|af7|af8|tp10)"
_MUSE_RAW = "raw(tp9|af7|af8|tp10|fp1|fp2)"
_MUSE_AUX = r"aux(right|left|\d)?"
_MUSE_PULSE = r"ppg(ir|red)|optics\d+"
_RECORD_RAW_EEG = (
    "In Mind Monitor's settings, set Recording Interval to Constant, and record again."
)
_MIND_MONITOR_UNITS = {_MUSE_RAW: "uV", _MUSE_AUX: "uV", _MUSE_PULSE: ""}
_MUSE_LSL_UNITS = {_MUSE_SITE: "uV", "rightaux": "uV"}

# The first that fits is taken.
LAYOUTS = (
    Layout(
        "Mind Monitor",
        has_titles("timestamp", _MUSE_RAW, f"{_MUSE_AUX}|{_MUSE_PULSE}|gyrox"),
        Stamped(_MIND_MONITOR_UNITS, "timestamp", (256,), if_too_slow=_RECORD_RAW_EEG),
    ),
    Layout(
        "Mind Monitor",  # the first Muse has no other sensors, and may run at 220 Hz
        has_titles("timestamp", _MUSE_RAW),
        Stamped(_MIND_MONITOR_UNITS, "timestamp", (256, 220), if_too_slow=_RECORD_RAW_EEG),
    ),
    Layout(
        "muse-lsl",
        has_titles("timestamps", "tp9", "af7", "af8", "tp10", "rightaux"),
        Stamped(_MUSE_LSL_UNITS, "timestamps", (256,), repair=muse.recount_stamps),
    ),
    Layout(
        "muse-lsl",  # an Athena, whose stamps are not miscounted
        has_titles("timestamps", "tp9", "af7", "af8", "tp10"),
        Stamped(_MUSE_LSL_UNITS, "timestamps", (256,)),
    ),
    Layout(
        "Mind Monitor",
        muse.has_only_band_powers,
        refused(f"holds band powers, but no RAW_ column of EEG. {_RECORD_RAW_EEG}"),
    ),
    Layout(
        "a Cyton's SD card",
        has_text(r"^(?=.*[A-F])[\dA-F]{2}(,[\dA-F]{6}){8}"),
        refused(
            "is the hexadecimal text of a Cyton's SD card. Convert it with the OpenBCI GUI, or "
            "save its channels as a table in microvolts (signed 24-bit counts times 0.02235) and "
            "give --rate 250."
        ),
    ),
    Layout("the OpenBCI GUI", has_text(r"(?i)% ?OpenBCI Raw|EXG Channel 0"), openbci.read),
    Layout(
        "EmotiBit",
        has_text(r"(?is)EmotiBitTimestamp,PacketNumber.*,P[IGR]\b"),
        Stamped(
            {"p[igr]|data": ""},
            "emotibittimestamp",
            (25, 100),
            kind="ppg",
            clock_unit="milliseconds",
            are_counts=True,
        ),
    ),
    Layout(
        "EmotiBit",
        has_titles("emotibittimestamp", "packetnumber"),
        refused(
            "holds EmotiBit's {last_title}, which is no pulse wave. "
            "Give the file whose name ends in _PI.csv."
        ),
    ),
    Layout("EmotiBit's card", emotibit.is_card, emotibit.read_card),
    Layout("Polar's .hrm", has_text(r"^\[Params\]"), polar.read_hrm),
    Layout("Empatica", empatica.fits, empatica.read),
    Layout("BrainFlow", brainflow.fits, brainflow.read),
)
