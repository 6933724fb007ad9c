"""Finding LSL streams, and connecting to one."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sleeprt.sources.streams import Candidate, Identity, candidate_of

RESULT_TYPES = ("SleepStage", "Hypnodensity")
RESOLVE_S = 0.6  # liblsl asks its known peers only after 0.5 s
PULL_SAMPLES = 4096
BUFFERED_VALUES = 8_000_000
_CONNECT_S = 2.0
_DTYPES = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8, 7: np.int64}


@dataclass(frozen=True)
class Link:
    candidate: Candidate
    uid: str
    inlet: Any
    buffer: Any
    opened_s: float


def identity_of(info: Any) -> Identity:
    return Identity(info.name(), info.type(), info.source_id(), info.hostname())


def _described(info: Any) -> list[dict[str, str]]:
    entries: list[dict[str, str]] = []
    entry = info.desc().child("channels").child("channel")
    while not entry.empty() and len(entries) < info.channel_count():
        entries.append({key: entry.child_value(key) for key in ("label", "name", "type", "unit")})
        entry = entry.next_sibling("channel")
    return entries


def signal_streams(lsl: Any) -> list[Any]:
    found = lsl.resolve_streams(RESOLVE_S)
    return [
        info
        for info in found
        if info.channel_format() in _DTYPES and info.type() not in RESULT_TYPES
    ]


def connect(
    lsl: Any, info: Any, rate_hz: float | None = None, named: Mapping[str, str] | None = None
) -> Link | None:
    buffered_s = BUFFERED_VALUES / max(info.channel_count(), 4) / max(info.nominal_srate(), 100)
    inlet = lsl.StreamInlet(info, max_buflen=max(60, int(buffered_s)), recover=False)
    try:
        full = inlet.info(_CONNECT_S)
        identity, n_channels = identity_of(full), full.channel_count()
        candidate = candidate_of(
            identity, n_channels, info.nominal_srate(), _described(full), rate_hz, named
        )
    except (lsl.util.LostError, lsl.util.TimeoutError, UnicodeDecodeError):
        return None
    buffer = np.empty((PULL_SAMPLES, n_channels), _DTYPES[full.channel_format()])
    return Link(candidate, info.uid(), inlet, buffer, time.monotonic())
