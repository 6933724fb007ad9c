"""A live LSL stream that outlasts its sender."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.sources.live.device import NEARLY_DUE_S, LiveSource
from sleeprt.sources.live.liblsl import load_pylsl
from sleeprt.sources.source import Event, Groups, RateChange
from sleeprt.sources.streams import (
    AmbiguousStreamError,
    Candidate,
    Identity,
    Ranker,
    pick_stream,
    stream_channels,
)

log = logging.getLogger(__name__)

RESULT_TYPES = ("SleepStage", "Hypnodensity")
REPLACE_S = 5.0  # silence before we look for the sender elsewhere
_RENEW_S = 60.0  # silence before we connect to the same sender afresh
RESOLVE_S = 0.6  # liblsl asks its known peers only after 0.5 s
_CONNECT_S = 2.0
_PULL_SAMPLES = 4096
_GATHERED_S = 1.0
_BUFFERED_VALUES = 8_000_000
_DTYPES = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8, 7: np.int64}


@dataclass(frozen=True)
class _Link:
    candidate: Candidate
    uid: str
    inlet: Any
    buffer: Any
    opened_s: float


def identity_of(info: Any) -> Identity:
    return Identity(info.name(), info.type(), info.source_id(), info.hostname())


def _described(info: Any) -> list[dict[str, str]]:
    entries: list[dict[str, str]] = []
    entry = info.desc().child("channels").child("channel")
    while not entry.empty() and len(entries) < info.channel_count():
        entries.append({key: entry.child_value(key) for key in ("label", "name", "type", "unit")})
        entry = entry.next_sibling("channel")
    return entries


class LslSource(LiveSource):
    """liblsl's own recovery hides outages and accepts a changed stream, so each return gets a new inlet."""

    kind = "lsl"

    def __init__(
        self, wanted: str, rate_hz: float | None, rank: Ranker, wait_s: float, same_as: Identity | None = None
    ) -> None:
        self._lsl, self._rate_hz = load_pylsl(), rate_hz
        self._strangers: set[str] = set()
        self._link: _Link | None = None
        link = self._link = self._find(wanted, rank, wait_s, same_as)
        super().__init__(
            f"LSL stream {link.candidate.identity.name!r}", link.candidate.identity, link.candidate.channels
        )
        self._flowing: _Link | None = None  # the link that the last samples came by
        self._order = np.zeros(0, int)
        self._gathered: list[tuple[Any, list[float]]] = []
        self._is_eager = False
        self._tried_s = self._now_s()

    def _visible(self) -> list[Any]:
        found = self._lsl.resolve_streams(RESOLVE_S)
        return [info for info in found if info.channel_format() in _DTYPES and info.type() not in RESULT_TYPES]

    def _connect(self, info: Any) -> _Link | None:
        rate_hz = self._rate_hz or info.nominal_srate()
        buffered_s = _BUFFERED_VALUES / max(info.channel_count(), 4) / max(info.nominal_srate(), 100)
        inlet = self._lsl.StreamInlet(info, max_buflen=max(60, int(buffered_s)), recover=False)
        try:
            full = inlet.info(_CONNECT_S)
            channels = stream_channels(identity_of(full), full.channel_count(), rate_hz, _described(full))
        except (self._lsl.util.LostError, self._lsl.util.TimeoutError, UnicodeDecodeError):
            return None
        buffer = np.empty((_PULL_SAMPLES, full.channel_count()), _DTYPES[full.channel_format()])
        return _Link(Candidate(identity_of(full), channels), info.uid(), inlet, buffer, time.monotonic())

    def _find(self, wanted: str, rank: Ranker, wait_s: float, same_as: Identity | None) -> _Link:
        deadline_s = time.monotonic() + wait_s
        while True:
            visible = self._visible()
            named = [info for info in visible if identity_of(info).answers_to(wanted)]
            named = [info for info in named if not same_as or same_as.is_same_stream(identity_of(info))]
            links = [link for info in named if (link := self._connect(info))]
            try:
                if not links:
                    others = ", ".join(str(identity_of(info)) for info in visible) or "none"
                    sought = f" {same_as}" if same_as else f" named {wanted!r}" if wanted else ""
                    raise InputError(
                        f"No LSL stream{sought} in sight after {wait_s:g} s (signal streams seen: {others}). "
                        "Start the sender, or wait longer with --wait SECONDS."
                    )
                chosen = links[pick_stream([link.candidate for link in links], rank, "--source lsl:NAME")]
            except InputError as error:
                if isinstance(error, AmbiguousStreamError) or time.monotonic() > deadline_s:
                    raise
                continue
            self._strangers = {info.uid() for info in visible} - {chosen.uid}
            return chosen

    def _returned(self) -> _Link | None:
        """The same device on a new link. One that ran beside ours is another, whatever it calls itself."""
        same = [info for info in self._visible() if self.identity.is_same_stream(identity_of(info))]
        fresh = [info for info in same if info.uid() not in self._strangers]
        if self._link and any(info.uid() == self._link.uid for info in same):
            self._strangers |= {info.uid() for info in fresh} - {self._link.uid}
            fresh = [info for info in same if info.uid() == self._link.uid]
        link = self._connect(fresh[0]) if len(fresh) == 1 else None
        labels = {channel.label for channel in link.candidate.channels} if link else set()
        return link if labels & {channel.label for channel in self.channels} else None

    def _gives_way_to(self, returned: _Link) -> bool:
        if (link := self._link) is None:
            return True
        if link.inlet.samples_available():  # they came during the search, and would go with the link
            return False
        # A link that is merely slow may still deliver its backlog; keep it for a while.
        return returned.uid != link.uid or min(self._silent_s(), time.monotonic() - link.opened_s) > _RENEW_S

    def events(self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0) -> Iterator[Event]:
        (columns,) = groups
        waiting: deque[Event] = deque()
        while True:
            if not waiting:
                self._wait(due_in_s())
            # liblsl discards what it holds when the sender goes, so a backlog waits here instead.
            while len(waiting) * _PULL_SAMPLES * len(columns) < _BUFFERED_VALUES or not waiting:
                waiting += self._pull(columns, due_in_s())
                if not (self._link and self._link.inlet.samples_available() > _PULL_SAMPLES // 8):
                    break
            if waiting:
                yield waiting.popleft()
                continue
            if self._gathered:
                continue
            yield self._note_silence(connected=self._link is not None)
            if self._link is None or self._now_s() - self._tried_s > REPLACE_S:
                returned = self._returned()
                if returned and self._gives_way_to(returned):
                    self._link = returned
                self._tried_s = self._now_s()

    def _wait(self, due_in_s: float) -> None:
        """When something is nearly due, the first sample to arrive ends the wait."""
        self._is_eager = self._link is not None and due_in_s < NEARLY_DUE_S
        if not self._is_eager:
            time.sleep(self._pause_s(due_in_s))

    def _pull(self, columns: tuple[int, ...], due_in_s: float) -> list[Event]:
        """While nothing is due, pulls are gathered: a pass down the pipeline costs more than a pull."""
        link, stamps = self._link, []
        try:
            if link and self._is_eager and (stamps := link.inlet.pull_chunk(0.1, 1, link.buffer)[1]):
                stamps += link.inlet.pull_chunk(0.0, _PULL_SAMPLES - 1, link.buffer[1:])[1]
            elif link:
                stamps = link.inlet.pull_chunk(0.0, _PULL_SAMPLES, link.buffer)[1]
        except self._lsl.util.LostError:
            self._link = None
        self._is_eager = False
        if link and stamps:
            self._gathered.append((link.buffer[: len(stamps)].copy(), stamps))
            gathered_s = sum(len(each) for _, each in self._gathered) / self._present_rate_hz
            if link is self._flowing and self._link and gathered_s < _GATHERED_S and due_in_s > _GATHERED_S + 1.0:
                return []
        return self._release(link, columns) if link and self._gathered else []

    def _release(self, link: _Link, columns: tuple[int, ...]) -> list[Event]:
        table = np.concatenate([samples for samples, _ in self._gathered])
        stamps, self._gathered = np.array([stamp for _, each in self._gathered for stamp in each]), []
        events: list[Event] = []
        if link is not self._flowing:
            places = {channel.label: at for at, channel in enumerate(link.candidate.channels)}
            self._order = np.array([places.get(self.channels[column].label, -1) for column in columns])
            if link.candidate.channels[0].rate_hz not in (self._present_rate_hz, 0):
                self._present_rate_hz = link.candidate.channels[0].rate_hz
                log.warning("%s came back at %g Hz", self.name, self._present_rate_hz)
                events.append(RateChange(self._present_rate_hz))
        # A channel that did not come back is unusable, and not another channel.
        samples = np.where(self._order < 0, np.nan, table[:, self._order])
        if received := self._received(columns, samples, stamps, new_link=link is not self._flowing):
            self._flowing, self._tried_s = link, self._now_s()
        return events + received

    def close(self) -> None:
        self._link = self._flowing = None
