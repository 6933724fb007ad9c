"""Bounds on input, well above real use, so that a wrong header or timestamp cannot exhaust the
host.
"""

from sleeprt.base.errors import InputError

MAX_CHANNELS = 1024
MAX_RATE_HZ = 20_000.0
MIN_RATE_HZ = 50.0
MIN_PULSE_RATE_HZ = 24.0  # a nominal 25 Hz, with room for a slow clock
TRACE_HZ = 4.0  # of beat intervals and heart rate, once they are evenly sampled
MAX_DURATION_S = 31 * 86_400.0
MAX_GAP_S = 86_400.0
JUMP_S = 0.75  # a longer step between two stamps is no jitter
MAX_LOOKAHEAD_EPOCHS = 120
MAX_LINE_CHARS = 65_536
MAX_NOTE_CHARS = 500
MAX_RECORD_BYTES = 256 << 20
MAX_TABLE_ROWS = 100_000_000  # of samples: four days at 256 Hz
MAX_STATE_BYTES = 512 << 20
MAX_DOCUMENT_BYTES = 64 << 20
# For scorings, manifests and allocations.
SMALL_TABLE_LIMITS = {
    "bytes": 16 << 20,
    "bytes_of_WFDB": 1 << 20,
    "rows": 100_000,  # a row a second for a day, or a row an epoch for a month
    "cells": 1_000_000,  # or values in JSON, or tags in XML
    "lines": 1_000_000,
    "words": 1_000_000,
    "columns": MAX_CHANNELS,
    "different_labels": 10_000,
}


def check_size(name: object, **counts: int) -> None:
    """Refuse a file that exceeds one of `SMALL_TABLE_LIMITS`, before it takes time and memory."""
    for things, count in counts.items():
        if count > SMALL_TABLE_LIMITS[things]:
            raise InputError(
                f"{name} has over {SMALL_TABLE_LIMITS[things]:,} {things.replace('_', ' ')}, "
                "the limit for such a file. Check that it is the right one, and holds one night."
            )
