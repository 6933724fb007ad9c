"""LabRecorder's XDF files. pyxdf reads a file whole."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.clock import later
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_GAP_S, TRACE_HZ
from sleeprt.sources.muse_stamps import MuseStamps
from sleeprt.sources.source import ArraySource, Channel, Source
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
    without_empty_beats,
)
from sleeprt.sources.uneven import HeldColumns, evened


def _first(node: Any, key: str) -> Any:
    return ((node or {}).get(key) or [None])[0] if isinstance(node, dict) else None


def _candidate(info: dict[str, Any], rate_hz: float | None, named: Mapping[str, str] | None) -> Candidate:
    identity = Identity(*(_first(info, key) or "" for key in ("name", "type", "source_id", "hostname")))
    entries = (_first(_first(info, "desc"), "channels") or {}).get("channel", [])
    described = [{key: _first(entry, key) or "" for key in ("label", "name", "type", "unit")} for entry in entries]
    n_channels, nominal_hz = int(_first(info, "channel_count")), float(_first(info, "nominal_srate"))
    return candidate_of(identity, n_channels, nominal_hz, described, rate_hz, named)


def _even(candidate: Candidate, stream: dict[str, Any]) -> tuple[list[Channel], list[Floats], Floats]:
    table, stamps = stream["time_series"], stream["time_stamps"]
    if not candidate.is_uneven:
        return candidate.channels, list(table.T), MuseStamps(candidate.channels[0].rate_hz).mended(stamps)
    slow = [at for at, channel in enumerate(candidate.channels) if not channel.fault]
    channels, step_s = [candidate.channels[at] for at in slow], (stamps[-1] - stamps[0]) / max(1, len(stamps) - 1)
    return evened(channels, without_empty_beats(channels, table[:, slow]), stamps, ahead_s=max(step_s, 1 / TRACE_HZ))


def _motion_at(stamps: Floats, candidate: Candidate, stream: dict[str, Any]) -> list[Floats]:
    columns, own = motion_columns(candidate.channels), stream["time_stamps"]
    held = HeldColumns([candidate.channels[at] for at in columns])
    is_other_clock = abs(own[0] - stamps[0]) > MAX_GAP_S
    held.add(stream["time_series"][:, columns].astype(float), own + is_other_clock * (stamps[0] - own[0]))
    return list(held.at(stamps).T)


def _with_returns_joined(
    found: list[tuple[Candidate, dict[str, Any]]],
) -> list[tuple[Candidate, dict[str, Any]]]:
    """A sender that was restarted has a second stream, which begins after its first has ended."""
    joined: list[tuple[Candidate, dict[str, Any]]] = []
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
    path: Path, wanted: str, rate_hz: float | None, rank: Ranker, roles: Mapping[str, str] | None = None
) -> Source:
    import pyxdf

    logging.getLogger("pyxdf").setLevel(logging.CRITICAL)
    try:
        # Dejittering fits time against the sample count, which would smear every dropout.
        streams, header = pyxdf.load_xdf(str(path), dejitter_timestamps=False)
        firsts_s = [stream["time_stamps"][0] for stream in streams if len(stream["time_stamps"])]
        streams = [s for s in streams if _first(s["info"], "channel_format") != "string" and len(s["time_stamps"])]
        found = [(_candidate(stream["info"], rate_hz, roles), stream) for stream in streams]
        found = _with_returns_joined(found)
    except Exception as error:  # a damaged file surfaces as any error of the parser's
        raise InputError(f"{path} is a damaged XDF file ({error}). Record or copy it again.") from error
    seen = [candidate.identity for candidate, _ in found]
    wanted, wanted_motion = names_in(wanted, seen)
    named = [(candidate, stream) for candidate, stream in found if candidate.identity.answers_to(wanted)]
    if not named:
        listing = ", ".join(str(candidate.identity) for candidate, _ in found) or "none"
        raise InputError(f"{path} has no signal stream {wanted!r}. Its signal streams: {listing}.")
    main, stream = named[pick_stream([candidate for candidate, _ in named], rank, f"{path}:")]
    channels, signals, stamps = _even(main, stream)
    others = [each for each in found if may_join(main.identity, each[0].identity, wanted_motion)]
    if (at := pick_motion(main, [each for each, _ in others], rank, wanted_motion, seen, f"{path}:")) is not None:
        channels, signals = channels + joined_channels(main, others[at][0]), signals + _motion_at(stamps, *others[at])
    source = ArraySource(str(path), channels, signals, stamps)
    with suppress(ValueError, TypeError):
        # The header tells when the recording began, and this stream may have joined it later.
        began = datetime.strptime(_first(header["info"], "datetime"), "%Y-%m-%dT%H:%M:%S%z")
        late_by_s = [stream["time_stamps"][0] - first_s for first_s in firsts_s]
        source.start = later(began, max(each_s for each_s in late_by_s if each_s < MAX_GAP_S))
    source.how = f"times in the stream {main.identity.name!r}"
    return source
