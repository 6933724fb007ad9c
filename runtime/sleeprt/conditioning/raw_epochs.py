"""Join a source's channels, whatever their rates, into epochs of traces by role."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sleeprt.base.card import Conditioning
from sleeprt.channels.montage import Lead, Montage, choose_montage
from sleeprt.conditioning.conditioner import Conditioner, Frame, Trace, condition_night
from sleeprt.conditioning.unlabelled import identify_channels
from sleeprt.sources.source import Block, Channel, Event, Silence, Source, group_by_rate
from sleeprt.timeline.grid import Timeline, Window

_BATCH_EPOCHS = 16
_BATCH_SAMPLES = 250_000  # of one channel


@dataclass(frozen=True)
class RawEpoch:
    index: int
    end_s: float
    interim: bool
    windows: Sequence[Window]  # one for each group of columns
    traces: dict[str, Trace]


class Intake:
    def __init__(
        self,
        channels: Sequence[Channel],
        montage: Montage,
        *,
        extra_columns: Iterable[int] = (),
        hop_s: float | None = None,
        first_epoch: int = 0,
        origin_s: float | None = None,
    ) -> None:
        self.montage = dict(montage)  # a spare lead may take over a role
        needed = [column for lead in montage.values() for column, _ in lead.terms]
        self.groups = group_by_rate(channels, [*needed, *extra_columns])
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
        elif event is not None:
            yield from self._join(dict(enumerate(t.change_rate(event.rate_hz) for t in self.timelines)))

    def flush(self) -> Iterator[RawEpoch]:
        return self._join(dict(enumerate(timeline.flush() for timeline in self.timelines)))

    def due_in_s(self) -> float:
        return max(timeline.due_in_s for timeline in self.timelines)

    def trace(self, lead: Lead, windows: Sequence[Window]) -> Trace:
        window = windows[self._places[lead.column][0]]
        terms = [(window.samples[:, self._places[column][1]], gain) for column, gain in lead.terms]
        first, *rest = [np.ascontiguousarray(samples) if gain == 1 else samples * gain for samples, gain in terms]
        return Trace(sum(rest, first), window.lost, lead.column)

    def traces(self, windows: Sequence[Window]) -> dict[str, Trace]:
        return {role: self.trace(lead, windows) for role, lead in self.montage.items()}

    def _join(self, news: Mapping[int, Iterator[Window]]) -> Iterator[RawEpoch]:
        for group, fresh in news.items():
            for window in fresh:
                self._waiting[group].append(window)
                if all(self._waiting):
                    windows = [waiting.popleft() for waiting in self._waiting]
                    yield RawEpoch(window.epoch, window.end_s, window.interim, windows, self.traces(windows))


def prepared_batches(raws: Iterable[RawEpoch], conditioner: Conditioner) -> Iterator[list[RawEpoch]]:
    """Process each batch before asking for the next."""
    for batch in _in_batches(raws):
        with conditioner.prepared([(raw.traces, not raw.interim) for raw in batch]):
            yield batch


def _in_batches(raws: Iterable[RawEpoch]) -> Iterator[list[RawEpoch]]:
    """A few at a time, so that memory stays flat. Those that come before an error are not lost with it."""
    np.empty(4 * _BATCH_SAMPLES)  # once it has freed this much at a time, glibc stops unmapping each batch's memory
    batch: list[RawEpoch] = []
    try:
        for raw in raws:
            batch.append(raw)
            n_samples = len(batch) * max(len(window.samples) for window in raw.windows)
            if len(batch) == _BATCH_EPOCHS or n_samples >= _BATCH_SAMPLES:
                yield batch
                batch = []
    except Exception:
        yield from filter(None, [batch])
        raise
    yield from filter(None, [batch])


def condition_source(
    source: Source, conditioning: Conditioning, named: Mapping[str, str] | None = None
) -> Iterator[Frame]:
    """A recording as a model sees it, for training and calibration."""
    raws = raw_epochs(source, montage_of(source, conditioning, named or {}))
    if conditioning.needs_future:
        return iter(condition_night([raw.traces for raw in raws], conditioning))
    conditioner = Conditioner(conditioning)
    return (conditioner.process(raw.traces) for batch in prepared_batches(raws, conditioner) for raw in batch)


def montage_of(source: Source, conditioning: Conditioning, named: Mapping[str, str]) -> Montage:
    channels = identify_channels(source, conditioning.roles[0], named)
    return choose_montage(channels, conditioning, named, ask_when_tied=source.ask_when_tied)


def raw_epochs(source: Source, montage: Montage) -> Iterator[RawEpoch]:
    intake = Intake(source.channels, montage, origin_s=source.origin_s)
    for event in source.events(intake.groups):
        yield from intake.feed(event)
    yield from intake.flush()
