"""A model's card: all that the runtime knows about it, stored in the model file."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from sleeprt.base.errors import InputError
from sleeprt.base.limits import TRACE_HZ
from sleeprt.base.text import parse_json
from sleeprt.sleep.kinds import DERIVED_ROLES, KINDS, ROLES, kind_of
from sleeprt.sleep.stages import EPOCH_S

CARD_FORMAT = 1
METADATA_KEY = "sleeprt.card"
SCALES = ("running", "night", "none")
REM_RULES = ("off", "bridge", "literal")


@dataclass(frozen=True)
class Band:
    """One input of a model, and its filters. Zero switches a filter off."""

    role: str
    highpass_hz: float = 0.0
    lowpass_hz: float = 0.0
    notch: bool = False


@dataclass(frozen=True)
class Conditioning:
    """How raw signal becomes a model's input."""

    bands: tuple[Band, ...]
    epoch_samples: int
    scale: str = "running"
    scale_epochs: int = 240
    shared_scale: bool = False  # the other roles keep their size relative to the first
    clip: float = 30.0
    remove_ecg: bool = False
    second_eeg: str = "central"

    def __post_init__(self) -> None:
        if (
            not self.bands
            or not set(self.roles) <= set(ROLES)
            or len(set(self.roles)) < len(self.roles)
        ):
            raise ValueError(f"roles must be distinct ones of {', '.join(ROLES)}")
        if self.scale not in SCALES:
            raise ValueError(f"scale is {self.scale!r}, expected one of {', '.join(SCALES)}")
        if set(self.roles) & DERIVED_ROLES.keys():
            if set(self.roles) - DERIVED_ROLES.keys() or (self.scale, self.rate_hz) != (
                "none",
                TRACE_HZ,
            ):
                raise ValueError(
                    f"heart and motion need scale 'none', a rate of {TRACE_HZ:g} Hz and no other "
                    "role"
                )
        elif self.epoch_samples % 2 or not 240 <= self.epoch_samples <= 61_440:
            raise ValueError(
                f"epoch_samples is {self.epoch_samples}, expected an even 240 to 61,440"
            )
        if self.scale_epochs < 1 or self.clip <= 0:
            raise ValueError("scale_epochs and clip must be above zero")

    @cached_property
    def roles(self) -> tuple[str, ...]:
        return tuple(band.role for band in self.bands)

    @property
    def rate_hz(self) -> float:
        return self.epoch_samples / EPOCH_S

    @property
    def counts_time(self) -> bool:
        return KINDS[kind_of(self.roles[0])].counts_time

    @property
    def needs_future(self) -> bool:
        """Whole-night scaling comes with zero-phase filters; neither can run live."""
        return self.scale == "night"

    @staticmethod
    def from_dict(fields: dict[str, Any]) -> "Conditioning":
        return Conditioning(**{**fields, "bands": tuple(Band(**band) for band in fields["bands"])})


@dataclass(frozen=True)
class Card:
    """The runtime acts on the first and last groups of fields.

    The middle group describes the model.
    """

    name: str
    conditioning: Conditioning
    state_size: int
    answers: int  # each step answers for this many of the newest epochs
    lookahead: int = 0
    rem_rule: str = "off"

    window_epochs: int = 1  # 0: a recurrent state with no fixed window
    precision: str = "fp32"
    summary: str = ""
    notice: str = ""
    training_data: tuple[str, ...] = ()
    limits: tuple[str, ...] = ()
    scores: dict[str, float] = field(default_factory=dict)
    cost: dict[str, int] = field(default_factory=dict)
    night_digests: tuple[
        str, ...
    ] = ()  # of the recordings that it trained on, so that `evaluate` can warn

    classes: int = 5  # a model with 4 or 3 outputs LIGHT or NREM in the place of N2
    staging_roles: tuple[str, ...] = ()  # an epoch gets a stage while one of these is usable

    def __post_init__(self) -> None:
        main, *others = self.conditioning.roles
        usual = (main, *(role for role in others if KINDS[kind_of(role)].gives_stage))
        object.__setattr__(self, "staging_roles", tuple(self.staging_roles) or usual)
        if not {main} <= set(self.staging_roles) <= {main, *others}:
            raise ValueError(
                "staging_roles must hold the first role, and only roles that the model has"
            )

    @property
    def is_of_heart(self) -> bool:
        return KINDS[kind_of(self.conditioning.roles[0])].check == "rhythm"

    def to_json(self) -> str:
        needs_future = self.conditioning.needs_future
        return json.dumps({"format": CARD_FORMAT, **asdict(self), "needs_future": needs_future})

    @staticmethod
    def from_json(text: str, origin: str) -> "Card":
        try:
            fields = parse_json(text)
            check_format(fields["format"], CARD_FORMAT, origin)
            known = {key: fields[key] for key in Card.__dataclass_fields__ if key in fields}
            known["conditioning"] = Conditioning.from_dict(fields["conditioning"])
            for key in ("training_data", "limits", "night_digests"):
                known[key] = tuple(known.get(key, ()))
            return Card(**known)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{origin} has a damaged card ({error}). Export the model again."
            ) from error


def check_format(found: int, newest: int, origin: str) -> None:
    """Refuse a stored file that a later release wrote."""
    if found > newest:
        raise InputError(
            f"{origin} has format {found}; this release reads up to {newest}. Upgrade sleeprt."
        )
