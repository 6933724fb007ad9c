"""What the C library's exporter and its emulator share: its limits, its folder, and the samples that it takes."""

from collections.abc import Mapping

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.base.card import Conditioning
from sleeprt.base.errors import InputError
from sleeprt.base.kinds import KINDS, kind_of
from sleeprt.base.stages import EPOCH_S
from sleeprt.conditioning import quality, scale
from sleeprt.conditioning.filters import interpolate_gaps, resample
from sleeprt.conditioning.raw_epochs import raw_epochs
from sleeprt.conditioning.recordings import montage_of
from sleeprt.sources.source import Source

LIBRARY_FILE = "sleeprt.json"
LIBRARY_FORMAT = 1
CORTEX_M4F = ("arm-none-eabi-gcc", "-std=c99", "-O2", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard")
_LOST_BITS = 0xFFFFFFFF


def firmware_limits(role: str) -> dict[str, float]:
    return {
        "LONGEST_BRIDGE_S": quality.LONGEST_BRIDGE_S,
        "DEGRADED_SHARE": quality.DEGRADED_SHARE,
        "UNUSABLE_SHARE": quality.UNUSABLE_SHARE,
        "UNUSABLE_CLIPPED_SHARE": KINDS[kind_of(role)].unusable_clipped_share,
        "JUMP_STEPS": KINDS[kind_of(role)].jump_steps,
        "LARGEST_VALUE": quality.LARGEST_VALUE,
        "GAIN_CHANGE": scale.GAIN_CHANGE,
        "GAIN_CHANGE_EPOCHS": scale.GAIN_CHANGE_EPOCHS,
    }


def firmware_samples(source: Source, conditioning: Conditioning, named: Mapping[str, str], rate_hz: float) -> Floats:
    """A recording's main lead at this rate, as little-endian float32. A lost sample has every bit set."""
    lead = montage_of(source, conditioning, named)[conditioning.roles[0]]
    pieces = [_at_length(*raw.trace(lead), round(EPOCH_S * rate_hz)) for raw in raw_epochs(source, [lead])]
    if not pieces:
        raise InputError(f"{source.name} is shorter than one 30 s epoch. Give a longer recording.")
    return np.concatenate(pieces)


def is_lost(samples: Floats) -> Mask:
    lost: Mask = samples.view("<u4") == _LOST_BITS
    return lost


def _at_length(samples: Floats, lost: Mask | None, n_samples: int) -> Floats:
    known = np.abs(samples) < quality.LARGEST_VALUE
    nearest = np.arange(n_samples) * len(samples) // n_samples
    if len(samples) != n_samples:
        samples = resample(interpolate_gaps(samples, known), n_samples) if known.any() else samples[nearest]
    packed = np.where(known[nearest], samples, np.nan).astype("<f4")
    if lost is not None:
        packed.view("<u4")[lost[nearest]] = _LOST_BITS
    return packed
