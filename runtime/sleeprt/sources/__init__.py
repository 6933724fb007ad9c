"""Step 1: blocks of samples, from a live device or a file."""

from sleeprt.sources.files.opening import open_recording
from sleeprt.sources.intake.uneven import resample_rows
from sleeprt.sources.live.liblsl import confine_to_loopback, load_pylsl
from sleeprt.sources.source import ArraySource, Block, Channel, Source, group_by_rate

__all__ = [
    "ArraySource",
    "Block",
    "Channel",
    "Source",
    "confine_to_loopback",
    "group_by_rate",
    "load_pylsl",
    "open_recording",
    "resample_rows",
]
