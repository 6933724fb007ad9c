"""What every step shares: stages, a result, the card, errors, limits, and text and file helpers."""

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.base.card import METADATA_KEY, REM_RULES, Band, Card, Conditioning, check_format
from sleeprt.base.errors import InputError, needing_extra, printable
from sleeprt.base.files import FileKind, cache_folder, refuse_to_replace, replacing, write_file
from sleeprt.base.kinds import KINDS, kind_of
from sleeprt.base.limits import MAX_RATE_HZ, MIN_PULSE_RATE_HZ, MIN_RATE_HZ, TRACE_HZ
from sleeprt.base.progress import progress_bar, tracked
from sleeprt.base.results import Epoch
from sleeprt.base.sleeps import NightClock
from sleeprt.base.stages import (
    EPOCH_S,
    N1,
    N2,
    N3,
    REM,
    STAGES,
    STAGES_OF_LABEL,
    UNSCORED,
    W,
    class_count,
    merge_probabilities,
    merge_stages,
)
from sleeprt.base.text import parse_json, read_text

__all__ = [
    "EPOCH_S",
    "KINDS",
    "MAX_RATE_HZ",
    "METADATA_KEY",
    "MIN_PULSE_RATE_HZ",
    "MIN_RATE_HZ",
    "N1",
    "N2",
    "N3",
    "REM",
    "REM_RULES",
    "STAGES",
    "STAGES_OF_LABEL",
    "TRACE_HZ",
    "UNSCORED",
    "Band",
    "Card",
    "Conditioning",
    "Epoch",
    "FileKind",
    "Floats",
    "InputError",
    "Ints",
    "Mask",
    "NightClock",
    "W",
    "cache_folder",
    "check_format",
    "class_count",
    "kind_of",
    "merge_probabilities",
    "merge_stages",
    "needing_extra",
    "parse_json",
    "printable",
    "progress_bar",
    "read_text",
    "refuse_to_replace",
    "replacing",
    "tracked",
    "write_file",
]
