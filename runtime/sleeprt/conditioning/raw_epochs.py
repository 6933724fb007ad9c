"""Join a source's channels, whatever their rates, into epochs."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.channels.montage import Lead
from sleeprt.sources.source import Block, Channel, Event, RateChange, Silence, Source, group_by_rate
from sleeprt.timeline.grid import Timeline, Window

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
        terms = [(window.samples[:, self.places[column][1]], gain) for column, gain in lead.terms]
        first, *rest = [np.ascontiguousarray(samples) if gain == 1 else samples * gain for samples, gain in terms]
        return sum(rest, first), window.lost


class Intake:
    def __init__(
        self,
        channels: Sequence[Channel],
        columns: Iterable[int],
        *,
        hop_s: float | None = None,
        first_epoch: int = 0,
        origin_s: float | None = None,
    ) -> None:
        self.groups = group_by_rate(channels, columns)
        self._places = {column: (g, at) for g, group in enumerate(self.groups) for at, column in enumerate(group)}
        self.timelines = [
            Timeline(channels[g[0]].rate_hz, len(g), hop_s=hop_s, first_epoch=first_epoch, origin_s=origin_s)
            for g in self.groups
        ]
        self._waiting: list[deque[Window]] = [deque() for _ in self.groups]

    def feed(self, event: Event) -> Iterator[RawEpoch]:
        if isinstance(event, Block):
            group = self._places[event.columns[0]][0]
            yield from self._join({group: self.timelines[group].push(event.samples, event.stamps)})
        elif isinstance(event, Silence):
            yield from self._join(dict(enumerate(t.advance(event.stamp_s) for t in self.timelines)))
        elif isinstance(event, RateChange):
            yield from self._join(dict(enumerate(t.change_rate(event.rate_hz) for t in self.timelines)))

    def flush(self) -> Iterator[RawEpoch]:
        return self._join(dict(enumerate(timeline.flush() for timeline in self.timelines)))

    def open_epoch(self) -> RawEpoch | None:
        """What has come of the epoch in progress."""
        windows = [window for timeline in self.timelines if (window := timeline.open_window())]
        is_whole = len(windows) == len(self.groups) and not any(self._waiting)
        return RawEpoch(windows, self._places) if is_whole else None

    def _join(self, news: Mapping[int, Iterator[Window]]) -> Iterator[RawEpoch]:
        for group, fresh in news.items():
            for window in fresh:
                self._waiting[group].append(window)
                if all(self._waiting):
                    yield RawEpoch([waiting.popleft() for waiting in self._waiting], self._places)


def columns_of(leads: Iterable[Lead]) -> set[int]:
    return {column for lead in leads for column, _ in lead.terms}


def raw_epochs(source: Source, leads: Iterable[Lead]) -> Iterator[RawEpoch]:
    intake = Intake(source.channels, columns_of(leads), origin_s=source.origin_s)
    for event in source.events(intake.groups):
        yield from intake.feed(event)
    yield from intake.flush()
