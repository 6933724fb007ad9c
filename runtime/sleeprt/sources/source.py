"""What every source of signal offers."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.clock import has_date, later
from sleeprt.base.limits import MAX_DURATION_S, MAX_GAP_S

FAIL_SAFE_S = (
    2.3  # silence before triggers go off; with the waits between pulls, that is within 3 s
)
_MOST_LABELS_SHOWN = 6


@dataclass(frozen=True)
class Channel:
    label: str
    rate_hz: float
    unit: str = ""
    kind: str = ""  # as the source declares it, for when the label does not tell
    fault: str = ""  # why it cannot be read
    passed_over: str = ""  # why it is used only when the user names it


@dataclass(frozen=True)
class Block:
    """Samples of channels that share a rate."""

    columns: tuple[int, ...]
    samples: Floats  # (n_samples, len(columns))
    stamps: Floats | None = None


@dataclass(frozen=True)
class Silence:
    """No sample is coming for any time before this stamp."""

    stamp_s: float


@dataclass(frozen=True)
class Interruption:
    """The signal up to this stamp cannot be acted on."""

    cause: str
    stamp_s: float


@dataclass(frozen=True)
class RateChange:
    rate_hz: float


Input = (
    Block | Silence | Interruption | RateChange | None
)  # None: no data yet; lets the caller do other work
Groups = Sequence[tuple[int, ...]]


class Source:
    """A recording or a live stream."""

    name: str
    channels: list[Channel]
    start: datetime | None = None
    duration_s: float | None = None
    origin_s: float | None = None  # the stamp of time zero, where that is not the first sample's
    live = False
    ask_when_tied = False  # columns of a table come in no meaningful order
    link = "replay"
    how = ""  # where a table's times were found

    def events(
        self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Input]:
        """Read these groups of columns. A live source wakes less often while no result is due."""
        raise NotImplementedError

    def interruptions(self) -> Sequence[Interruption]:
        """Call this before using each event."""
        return ()

    def time_at(self, at_s: float) -> datetime | None:
        """The time of day `at_s` after the first sample."""
        return self.start and later(self.start, at_s)

    def span_s(self) -> float:
        """How long a recording lasts, with its gaps."""
        return self.duration_s or 0.0

    def description(self) -> str:
        """How a recording was read, in one line."""
        labels = ", ".join(repr(channel.label) for channel in self.channels[:_MOST_LABELS_SHOWN])
        if len(self.channels) > _MOST_LABELS_SHOWN:
            labels += f" and {len(self.channels) - _MOST_LABELS_SHOWN} more"
        parts = [f"samples in {labels}, {self.how or 'timed by the file itself'}"]
        if self.start is None:
            parts.append("states no start")
        elif has_date(self.start):
            parts.append(f"starts at {self.start:%Y-%m-%d %H:%M:%S %z}".strip())
        else:
            parts.append(f"starts at {self.start:%H:%M:%S}")
        parts.append(f"lasts {round(self.span_s() / 60, 1):g} min")
        return f"{self.name}: {'; '.join(parts)}"

    def close(self) -> None:
        """Release files and connections."""


class ArraySource(Source):
    """Signals that are already in memory."""

    def __init__(
        self,
        name: str,
        channels: Sequence[Channel],
        signals: Sequence[Floats],
        stamps: Floats | None = None,
    ) -> None:
        self.name = name
        self.channels = distinct(channels)
        self.signals = signals
        self.stamps = stamps
        self.duration_s = len(signals[0]) / channels[0].rate_hz

    def span_s(self) -> float:
        if self.stamps is None:
            return super().span_s()
        gaps_s = np.diff(self.stamps)
        gaps_s -= 1 / self.channels[0].rate_hz
        gaps_s = gaps_s[gaps_s > 1e-3]
        return min(MAX_DURATION_S, super().span_s() + float(gaps_s.clip(max=MAX_GAP_S).sum()))

    def events(
        self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Input]:
        for piece in range(
            int(max(len(self.signals[g[0]]) / self.channels[g[0]].rate_hz for g in groups) / 30) + 1
        ):
            for columns in groups:
                per_piece = 30 * self.channels[columns[0]].rate_hz
                rows = slice(round(piece * per_piece), round((piece + 1) * per_piece))
                samples = np.stack(
                    [self.signals[column][rows] for column in columns], axis=1, dtype=float
                )
                if len(samples):
                    yield Block(
                        columns, samples, None if self.stamps is None else self.stamps[rows]
                    )


def distinct(channels: Iterable[Channel]) -> list[Channel]:
    """Name the unlabelled channels and number repeated labels, so that `--channels`
    can reach each.
    """
    seen: Counter[str] = Counter()
    named = []
    for number, channel in enumerate(channels, start=1):
        label = channel.label.strip() or f"ch{number}"
        seen[label] += 1
        named.append(
            replace(channel, label=label if seen[label] == 1 else f"{label}#{seen[label]}")
        )
    return named


def group_by_rate(channels: Sequence[Channel], columns: Iterable[int]) -> list[tuple[int, ...]]:
    groups: dict[float, list[int]] = {}
    for column in sorted(set(columns)):
        groups.setdefault(channels[column].rate_hz, []).append(column)
    return [tuple(group) for group in groups.values()]


def is_live(spec: str) -> bool:
    return spec.partition(":")[0].lower() in ("lsl", "brainflow", "stdin")
