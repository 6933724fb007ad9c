"""A scored night with all that it takes to read it. Training and evaluation read it alike."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sleeprt.base.arrays import Ints
from sleeprt.channels.montage import names_of
from sleeprt.channels.named import parse_roles
from sleeprt.hypnograms import Hypnogram, Pair, parse_coding, read_hypnogram
from sleeprt.sleep.card import Conditioning
from sleeprt.sleep.kinds import ROLE_NAMES
from sleeprt.sleep.stages import EPOCH_S, UNSCORED, W

_DIGEST_PIECES, _PIECE_BYTES = 16, 4096


@dataclass(frozen=True)
class ScoredNight:
    recording: Path
    hypnogram: Path
    subject: str
    channels: str | None = None
    rate_hz: float | None = None
    coding: str | None = None
    stage_column: str | None = None
    row_s: float | None = None
    channels_on_offer: bool = (
        False  # true for a manifest's channels: a model ignores the roles that it lacks
    )

    @property
    def files(self) -> list[Path]:
        return [self.recording, self.hypnogram]

    def scoring(self) -> Hypnogram:
        return read_hypnogram(
            self.hypnogram, parse_coding(self.coding), self.stage_column, self.row_s
        )

    def channels_for(self, conditioning: Conditioning) -> str | None:
        if not self.channels_on_offer:
            return self.channels
        unused = set(ROLE_NAMES) - names_of(conditioning).keys()
        return ",".join(
            f"{role}={label}"
            for role, label in parse_roles(self.channels).items()
            if role not in unused
        )


def scored_nights(
    pairs: Sequence[Pair],
    channels: str | None = None,
    coding: str | None = None,
    stage_column: str | None = None,
    row_s: float | None = None,
    rate_hz: float | None = None,
) -> list[ScoredNight]:
    """A flag fills the empty cells of a manifest's column.

    Where none is empty, it overrides the column.
    """

    def settled(flag: str | None, cells: Sequence[str]) -> list[str | None]:
        return [flag if flag and all(cells) else cell or flag for cell in cells]

    parse_coding(coding)  # a wrong flag is refused once, and not for each night
    parse_roles(channels)
    columns = (
        settled(channels, [pair.channels for pair in pairs]),
        settled(coding, [pair.coding for pair in pairs]),
        settled(stage_column, [pair.stage_column for pair in pairs]),
    )
    return [
        ScoredNight(
            p.recording,
            p.hypnogram,
            p.subject,
            named,
            p.rate_hz or rate_hz,
            code,
            title,
            row_s,
            named != channels,
        )
        for p, named, code, title in zip(pairs, *columns, strict=True)
    ]


def without_far_wake(stages: Ints, keep_minutes: float) -> Ints:
    """Wake is left unscored where it is further than this from the first and the last sleep."""
    asleep, keep_epochs = np.flatnonzero(stages > W), keep_minutes * 60 / EPOCH_S
    if not len(asleep):
        return stages
    at = np.arange(len(stages))
    return np.where(
        (at >= asleep[0] - keep_epochs) & (at <= asleep[-1] + keep_epochs), stages, UNSCORED
    )


def night_digest(recording: Path) -> str:
    """A hash of a recording's size and a few pieces, which survives renaming.

    Empty if it cannot be read.
    """
    try:
        if recording.is_dir():
            recording = max(sorted(recording.iterdir()), key=lambda file: file.stat().st_size)
        size = recording.stat().st_size
        digest = hashlib.sha256(str(size).encode())
        with recording.open("rb") as file:
            for piece in range(
                1, _DIGEST_PIECES
            ):  # not the first, whose header is often anonymised later
                file.seek(size * piece // _DIGEST_PIECES)
                digest.update(file.read(_PIECE_BYTES))
    except (OSError, ValueError):
        return ""
    return digest.hexdigest()[:12]
