"""Bounds on input, well above real use, so that a wrong header or timestamp cannot exhaust the host."""

from collections.abc import Mapping

from sleeprt.base.errors import InputError

MAX_CHANNELS = 1024
MAX_RATE_HZ = 20_000.0
MIN_RATE_HZ = 50.0
MIN_PULSE_RATE_HZ = 24.0  # a nominal 25 Hz, with room for a slow clock
TRACE_HZ = 4.0  # of beat intervals and heart rate, once they are evenly sampled
MAX_DURATION_S = 31 * 86_400.0
MAX_GAP_S = 86_400.0
MAX_LOOKAHEAD_EPOCHS = 120
MAX_LINE_CHARS = 65_536
MAX_NOTE_CHARS = 500
MAX_RECORD_BYTES = 256 << 20
MAX_TABLE_BYTES = 4 << 30
MAX_STATE_BYTES = 512 << 20
MAX_DOCUMENT_BYTES = 64 << 20
SCORING_LIMITS = {
    "bytes": 16 << 20,
    "bytes of WFDB": 1 << 20,
    "rows": 100_000,  # a row a second for a day, or a row an epoch for a month
    "cells": 1_000_000,  # or values in JSON, or tags in XML
    "lines": 1_000_000,
    "words": 1_000_000,
    "columns": MAX_CHANNELS,
    "different labels": 10_000,
}


def check_size(name: object, counts: Mapping[str, int]) -> None:
    """Refuse a hypnogram file that exceeds a limit, before spending time and memory on it."""
    for things, count in counts.items():
        if count > SCORING_LIMITS[things]:
            raise InputError(
                f"{name} has over {SCORING_LIMITS[things]:,} {things}, the limit for a hypnogram. "
                "Give one night's stages, with a row for each epoch or bout."
            )
