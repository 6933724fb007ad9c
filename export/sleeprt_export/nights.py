"""Conditioned nights for calibration, and others for checking an export."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sleeprt.base import Floats, InputError
from sleeprt.channels import parse_roles
from sleeprt.conditioning import condition_source
from sleeprt.hypnograms import find_recordings
from sleeprt.sleep import Conditioning
from sleeprt.sources import Source, open_recording
from sleeprt_train.data.stand_in import stand_in_night

MOST_NIGHTS = 8


@dataclass(frozen=True)
class Conditioned:
    signal: Floats  # (epochs, roles, samples)
    present: Floats


def conditioned(
    source: Source, conditioning: Conditioning, roles: Mapping[str, str]
) -> Conditioned | None:
    frames = list(condition_source(source, conditioning, roles))
    if not any(frame.present.any() for frame in frames):
        return None
    return Conditioned(
        np.array([frame.signal for frame in frames]), np.array([frame.present for frame in frames])
    )


def simulated_nights(
    conditioning: Conditioning, seeds: Sequence[int], n_epochs: int
) -> list[Conditioned]:
    nights = (stand_in_night(conditioning, seed, n_epochs) for seed in seeds)
    return [
        found for night in nights if (found := conditioned(night.source, conditioning, night.roles))
    ]


def recordings_in(paths: Sequence[Path]) -> list[Path]:
    """Each is a recording or a folder of them. A large folder gives an even selection."""
    files = []
    for path in paths:
        inside = find_recordings(path) if path.is_dir() else []
        files += inside[:: len(inside) // MOST_NIGHTS + 1] or [path]
    return files


def recorded_nights(
    paths: Sequence[Path], conditioning: Conditioning, channels: str | None
) -> list[Conditioned]:
    nights, named = [], parse_roles(channels)
    for file in recordings_in(paths):
        if (night := conditioned(open_recording(file, named=named), conditioning, named)) is None:
            raise InputError(f"{file} has no usable epoch. Leave it out.")
        nights.append(night)
    return nights
