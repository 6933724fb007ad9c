"""A night is a stream of these events. Every output takes them, and none sees the pipeline."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from sleeprt.base.arrays import Floats
from sleeprt.channels.leads import Lead, Montage
from sleeprt.conditioning.raw_epochs import RawEpoch
from sleeprt.models.loading import Model
from sleeprt.sleep.results import (
    Arousal,
    CueOutcome,
    Epoch,
    Mark,
    PlannedCue,
    TriggerChange,
)
from sleeprt.sleep.verdicts import Alerts, Verdicts
from sleeprt.sources.live.link_clock import SavedClock
from sleeprt.sources.source import Channel, Groups
from sleeprt.staging.request import Settings
from sleeprt.staging.state import PipelineState

_Event = TypeVar("_Event")


@dataclass(frozen=True)
class Setup:
    """What stays the same through a night."""

    model: Model
    settings: Settings
    channels: Sequence[Channel]
    montage: Montage  # the leads that were chosen first
    spares: dict[str, list[Lead]]  # by role
    groups: Groups  # the columns of each of an epoch's windows


@dataclass(frozen=True)
class Started:
    """The first event of a night, also after a restart."""

    earlier: Sequence["Event"] = ()  # what the folder of a resumed night holds
    folder: Path | None = None


@dataclass(frozen=True)
class Signal:
    """The samples of an epoch that has been answered."""

    raw: RawEpoch
    montage: Montage  # the leads in use
    spent_s: Sequence[float] = ()  # in each of the pipeline's STEP_NAMES


@dataclass(frozen=True)
class Tick:
    """About once a second, for outputs that move between answers."""

    raw: RawEpoch | None = None  # the open epoch so far
    montage: Montage | None = None
    overdue: Sequence[
        tuple[Floats, Floats]
    ] = ()  # samples, with their times, that came too late to be staged


@dataclass(frozen=True)
class Checkpoint:
    """Where a live night can go on from."""

    model_sha256: str
    clock: SavedClock
    pipeline: PipelineState


Event = (
    Alerts
    | Arousal
    | Checkpoint
    | CueOutcome
    | Epoch
    | Mark
    | PlannedCue
    | Signal
    | Started
    | Tick
    | TriggerChange
    | Verdicts
)


class Step(NamedTuple):
    """What became known at one moment."""

    at_s: float  # from the first sample
    events: Sequence[Event] = ()
    triggers_on: Sequence[str] = ()


def of_type(kind: type[_Event], events: Iterable[object]) -> list[_Event]:
    return [event for event in events if isinstance(event, kind)]
