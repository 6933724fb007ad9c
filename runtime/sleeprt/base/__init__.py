"""Plumbing that knows nothing of sleep: errors, limits, files, text and state."""

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.base.errors import InputError, needing_extra, printable
from sleeprt.base.files import FileKind, cache_folder, refuse_to_replace, replacing, write_file
from sleeprt.base.limits import MAX_RATE_HZ, MIN_PULSE_RATE_HZ, MIN_RATE_HZ, TRACE_HZ
from sleeprt.base.progress import progress_bar, tracked
from sleeprt.base.text import parse_json, read_text

__all__ = [
    "MAX_RATE_HZ",
    "MIN_PULSE_RATE_HZ",
    "MIN_RATE_HZ",
    "TRACE_HZ",
    "FileKind",
    "Floats",
    "InputError",
    "Ints",
    "Mask",
    "cache_folder",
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
