"""Join a source's channels, whatever their rates, into epochs."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import cast

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.channels.leads import Lead
from sleeprt.sleep.kinds import MOTION
from sleeprt.sources.source import Block, Channel, Input, RateChange, Silence, Source, group_by_rate
from sleeprt.timeline.grid import Piece, Timeline, TimelineState, Window

Trace = tuple[Floats, Mask | None]  # one lead's samples, and those of them that never arrived


@dataclass(frozen=True, eq=False)
class RawEpoch:
    windows: Sequence[Window]  # one for each group of columns
    places: Mapping[int, tuple[int, int]]  # each column's group, and its place in that

    @property
    def index(self) -> int:
        return self.windows[0].epoch

    @property
    def end_s(self) -> float:
        return self.windows[0].end_s

    @property
    def interim(self) -> bool:
        return self.windows[0].interim

    def trace(self, lead: Lead) -> Trace:
        window = self.windows[self.places[lead.column][0]]
        return _derived(window.samples, lead, self.places), window.lost


@dataclass(frozen=True)
class Arrival:
    """A piece of one group of columns, for the fast watch."""

    piece: Piece
    group: int
    places: Mapping[int, tuple[int, int]]

    def samples_of(self, lead: Lead) -> Floats | None:
        return (
            _derived(self.piece.samples, lead, self.places)
            if self.places[lead.column][0] == self.group
            else None
        )


def _derived(table: Floats, lead: Lead, places: Mapping[int, tuple[int, int]]) -> Floats:
    terms = [(table[:, places[column][1]], gain) for column, gain in lead.terms]
    if lead.kind == MOTION.name:  # the vector's length
        return reduce(np.hypot, (samples for samples, _ in terms))
    first, *rest = [
        np.ascontiguousarray(samples) if gain == 1 else samples * gain for samples, gain in terms
    ]
    return sum(rest, first)


class EpochCutter:
    """Cuts a source's events into epochs, with one timeline for each sampling rate."""

    def __init__(
        self,
        channels: Sequence[Channel],
        columns: Iterable[int],
        states: Sequence[TimelineState] = (),
        *,
        first_epoch: int = 0,
        origin_s: float | None = None,
        hop_s: float | None = None,
        with_arrivals: bool = False,
    ) -> None:
        self.groups = group_by_rate(channels, columns)
        self._places = {
            column: (g, at)
            for g, group in enumerate(self.groups)
            for at, column in enumerate(group)
        }
        states = states or [TimelineState.at(first_epoch, origin_s) for _ in self.groups]
        self.timelines = [
            Timeline(
                channels[group[0]].rate_hz,
                len(group),
                state,
                hop_s=hop_s,
                with_pieces=with_arrivals,
            )
            for group, state in zip(self.groups, states, strict=True)
        ]
        self._waiting: list[deque[Window | Piece]] = [deque() for _ in self.groups]

    @property
    def origin_s(self) -> float | None:
        """Time zero on the source's clock."""
        return self.timelines[0].origin_s

    def feed(self, event: Input) -> Iterator[RawEpoch | Arrival]:
        if isinstance(event, Block):
            group = self._places[event.columns[0]][0]
            yield from self._join(group, self.timelines[group].push(event.samples, event.stamps))
        elif isinstance(event, Silence):
            for group, timeline in enumerate(self.timelines):
                yield from self._join(group, timeline.advance(event.stamp_s))
        elif isinstance(event, RateChange):
            for group, timeline in enumerate(self.timelines):
                yield from self._join(group, timeline.change_rate(event.rate_hz))

    def flush(self) -> Iterator[RawEpoch | Arrival]:
        for group, timeline in enumerate(self.timelines):
            yield from self._join(group, timeline.flush())

    def open_epoch(self) -> RawEpoch | None:
        """The samples so far of the epoch in progress."""
        windows = [window for timeline in self.timelines if (window := timeline.open_window())]
        if len(windows) < len(self.groups) or any(self._waiting):
            return None
        return RawEpoch(windows, self._places)

    def _join(self, group: int, fresh: Iterator[Window | Piece]) -> Iterator[RawEpoch | Arrival]:
        """A group that has closed a window waits there for the others."""
        for item in fresh:
            self._waiting[group].append(item)
            yield from self._arrivals()
            if all(self._waiting):
                yield RawEpoch(
                    [cast(Window, waiting.popleft()) for waiting in self._waiting], self._places
                )
                yield from self._arrivals()

    def _arrivals(self) -> Iterator[Arrival]:
        for group, waiting in enumerate(self._waiting):
            while waiting and isinstance(piece := waiting[0], Piece):
                waiting.popleft()
                yield Arrival(piece, group, self._places)


def columns_of(leads: Iterable[Lead]) -> set[int]:
    return {column for lead in leads for column, _ in lead.terms}


def raw_epochs(source: Source, leads: Iterable[Lead]) -> Iterator[RawEpoch]:
    cutter = EpochCutter(source.channels, columns_of(leads), origin_s=source.origin_s)
    for event in source.events(cutter.groups):
        yield from cast(Iterator[RawEpoch], cutter.feed(event))
    yield from cast(Iterator[RawEpoch], cutter.flush())
