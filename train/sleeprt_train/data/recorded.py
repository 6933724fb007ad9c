"""A lab's own scored nights."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from sleeprt.analysis import ScoredNight, night_digest
from sleeprt.base import replacing
from sleeprt.channels import parse_roles
from sleeprt.outputs import csv_line
from sleeprt.sleep import Conditioning
from sleeprt.sources import open_recording
from sleeprt_train.data.night import Night, Scored


def recorded_nights(nights: Sequence[ScoredNight], conditioning: Conditioning) -> list[Night]:
    """They count as one cohort, so that a person who is in two folders is still on one side of a
    split.
    """
    return [
        Night(
            name_of(night),
            "nights",
            night.subject,
            _identity(night),
            partial(_read, night, conditioning),
        )
        for night in nights
    ]


def name_of(night: ScoredNight) -> str:
    return str(night.recording.resolve())


def _read(night: ScoredNight, conditioning: Conditioning) -> Scored:
    named = parse_roles(night.channels_for(conditioning))
    source, hypnogram = (
        open_recording(night.recording, rate_hz=night.rate_hz, named=named),
        night.scoring(),
    )
    doubt = partial(hypnogram.doubt_about_length, recording_start=source.start)
    return Scored(source, hypnogram.on_epochs(source.start), named, None, doubt)


def _identity(night: ScoredNight) -> str:
    files = [
        (str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns)
        for file in (night.recording, night.hypnogram)
        if file.exists()
    ]
    return repr(
        (files, night.coding, night.stage_column, night.row_s, night.channels, night.rate_hz)
    )


def digest_of(night: ScoredNight) -> str:
    """It changes with what training reads of a night, and not when the files are only copied or
    saved again.
    """
    read = (
        night_digest(night.recording),
        night.scoring().on_epochs().tolist(),
        night.channels,
        night.rate_hz,
    )
    return hashlib.sha256(repr(read).encode()).hexdigest()[:12]


def write_manifest(path: Path, nights: Iterable[ScoredNight]) -> None:
    titles = ("recording", "hypnogram", "subject", "channels", "rate", "coding", "stage_column")
    rows = [
        (
            n.recording.resolve(),
            n.hypnogram.resolve(),
            n.subject,
            n.channels,
            n.rate_hz,
            n.coding,
            n.stage_column,
        )
        for n in nights
    ]
    with replacing(path) as file:
        file.write("".join(map(csv_line, [titles, *rows])).encode(errors="surrogateescape"))
