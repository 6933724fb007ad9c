"""LabRecorder's XDF files. pyxdf reads a file whole."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from sleeprt.base.clock import later
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_GAP_S, TRACE_HZ
from sleeprt.sources.intake.intake import Intake
from sleeprt.sources.source import ArraySource, Block, Channel, Groups, Input, Interruption, Source
from sleeprt.sources.streams import (
    Candidate,
    Identity,
    Ranker,
    candidate_of,
    joined_channels,
    may_join,
    motion_columns,
    names_in,
    pick_motion,
    pick_stream,
)

_PACKET_ROWS = 1024
_Stream = tuple[Candidate, dict[str, Any]]  # the second as pyxdf gives it


def _first(node: Any, key: str) -> Any:
    return ((node or {}).get(key) or [None])[0] if isinstance(node, dict) else None


def _candidate(
    info: dict[str, Any], rate_hz: float | None, named: Mapping[str, str] | None
) -> Candidate:
    identity = Identity(
        *(_first(info, key) or "" for key in ("name", "type", "source_id", "hostname"))
    )
    entries = (_first(_first(info, "desc"), "channels") or {}).get("channel", [])
    described = [
        {key: _first(entry, key) or "" for key in ("label", "name", "type", "unit")}
        for entry in entries
    ]
    n_channels, nominal_hz = (
        int(_first(info, "channel_count")),
        float(_first(info, "nominal_srate")),
    )
    return candidate_of(identity, n_channels, nominal_hz, described, rate_hz, named)


class _Recorded(ArraySource):
    """A stream as it came out of the intake, with the interruptions among its samples."""

    def __init__(self, name: str, channels: list[Channel], events: Sequence[Input]) -> None:
        blocks = []
        self._interruptions: list[tuple[int, Interruption]] = []  # each with the row it precedes
        n_rows = 0
        for event in events:
            if isinstance(event, Block):
                blocks.append(event)
                n_rows += len(event.samples)
            elif isinstance(event, Interruption):
                self._interruptions.append((n_rows, event))
        if not blocks:
            raise InputError(f"{name} holds no samples with times. Record it again.")
        table = np.concatenate([block.samples for block in blocks])
        stamps = np.concatenate([block.stamps for block in blocks if block.stamps is not None])
        super().__init__(name, channels, list(table.T), stamps)

    def events(
        self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Input]:
        waiting = deque(self._interruptions)
        first = 0
        for block in super().events(groups):
            assert isinstance(block, Block) and block.stamps is not None
            samples, stamps = block.samples, block.stamps
            while waiting and waiting[0][0] < first + len(samples):
                row, interruption = waiting.popleft()
                if n_before := row - first:
                    yield Block(block.columns, samples[:n_before], stamps[:n_before])
                    samples, stamps, first = samples[n_before:], stamps[n_before:], row
                yield interruption
            yield Block(block.columns, samples, stamps)
            first += len(samples)


def _taken_in(name: str, main: _Stream, motion: _Stream | None) -> _Recorded:
    candidate, stream = main
    table, stamps = stream["time_series"], stream["time_stamps"]
    joined = joined_channels(candidate, motion[0]) if motion else []
    rate_hz = None if candidate.is_uneven else candidate.channels[0].rate_hz
    channels = [*candidate.channels, *joined]
    intake = Intake(candidate.channels, tuple(range(len(channels))), rate_hz, joined)
    if motion:
        own_stamps = motion[1]["time_stamps"]
        if abs(own_stamps[0] - stamps[0]) > MAX_GAP_S:  # on another clock
            own_stamps = own_stamps + (stamps[0] - own_stamps[0])
        axes = motion[1]["time_series"][:, motion_columns(motion[0].channels)]
        intake.motion.add(axes.astype(float), own_stamps)

    events = []
    for first in range(0, len(stamps), _PACKET_ROWS):
        rows = slice(first, first + _PACKET_ROWS)
        events += intake.add(table[rows], stamps[rows])
    mean_step_s = (stamps[-1] - stamps[0]) / max(1, len(stamps) - 1)
    events += intake.hold_rows(max(mean_step_s, 1 / TRACE_HZ))
    return _Recorded(name, channels, events)


def _with_returns_joined(
    found: list[_Stream],
) -> list[_Stream]:
    """A sender that was restarted has a second stream, which begins after its first has ended."""
    joined: list[_Stream] = []
    for candidate, stream in sorted(found, key=lambda each: each[1]["time_stamps"][0]):
        for earlier, before in joined:
            is_same = earlier.identity.is_same_stream(candidate.identity)
            has_ended = before["time_stamps"][-1] <= stream["time_stamps"][0]
            if is_same and has_ended and earlier.channels == candidate.channels:
                for key in ("time_series", "time_stamps"):
                    before[key] = np.concatenate((before[key], stream[key]))
                break
        else:
            joined.append((candidate, stream))
    return joined


def open_xdf(
    path: Path,
    wanted: str,
    rate_hz: float | None,
    rank: Ranker,
    roles: Mapping[str, str] | None = None,
) -> Source:
    import pyxdf

    logging.getLogger("pyxdf").setLevel(logging.CRITICAL)
    try:
        # Dejittering fits time against the sample count, which would smear every dropout.
        streams, header = pyxdf.load_xdf(str(path), dejitter_timestamps=False)
        firsts_s = [stream["time_stamps"][0] for stream in streams if len(stream["time_stamps"])]
        streams = [
            s
            for s in streams
            if _first(s["info"], "channel_format") != "string" and len(s["time_stamps"])
        ]
        found = [(_candidate(stream["info"], rate_hz, roles), stream) for stream in streams]
        found = _with_returns_joined(found)
    except Exception as error:  # a damaged file surfaces as any error of the parser's
        raise InputError(
            f"{path} is a damaged XDF file ({error}). Record or copy it again."
        ) from error
    seen = [candidate.identity for candidate, _ in found]
    wanted, wanted_motion = names_in(wanted, seen)
    named = [
        (candidate, stream) for candidate, stream in found if candidate.identity.answers_to(wanted)
    ]
    if not named:
        listing = ", ".join(str(candidate.identity) for candidate, _ in found) or "none"
        raise InputError(f"{path} has no signal stream {wanted!r}. Its signal streams: {listing}.")
    main, stream = named[pick_stream([candidate for candidate, _ in named], rank, f"{path}:")]
    others = [each for each in found if may_join(main.identity, each[0].identity, wanted_motion)]
    at = pick_motion(main, [each for each, _ in others], rank, wanted_motion, seen, f"{path}:")
    source = _taken_in(str(path), (main, stream), None if at is None else others[at])
    with suppress(ValueError, TypeError):
        # The header tells when the recording began, and this stream may have joined it later.
        began = datetime.strptime(_first(header["info"], "datetime"), "%Y-%m-%dT%H:%M:%S%z")
        late_by_s = [stream["time_stamps"][0] - first_s for first_s in firsts_s]
        source.start = later(began, max(each_s for each_s in late_by_s if each_s < MAX_GAP_S))
    source.how = f"times in the stream {main.identity.name!r}"
    return source
