"""A scored night, before and after it is read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from sleeprt.base import Floats, Ints
from sleeprt.sources import ArraySource, Channel, Source

ALL_STAGES = (0, 1, 2, 3, 4)


@dataclass(frozen=True)
class Scored:
    source: Source
    stages: Ints
    roles: Mapping[str, str] = field(default_factory=dict)
    beats: Floats | None = None
    doubt_about_length: Callable[[int], str | None] | None = (
        None  # given the source's number of epochs
    )


@dataclass(frozen=True)
class Night:
    name: str
    cohort: str  # subjects are split within each cohort
    subject: str
    identity: str  # changes whenever the content does
    read: Callable[[], Scored]
    group: str = "nights"  # batches draw from each group by its weight
    allowed: tuple[int, ...] = ALL_STAGES


def in_memory(
    signals: Mapping[str, Floats], rate_hz: float, stages: Ints, beats: Floats | None = None
) -> Scored:
    """Signals by role."""
    source = ArraySource(
        "generated", [Channel(role, rate_hz) for role in signals], list(signals.values())
    )
    return Scored(source, stages, {role: role for role in signals}, beats)
