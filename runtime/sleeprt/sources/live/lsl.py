"""A live LSL stream that reconnects to its sender."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.sources.live.device import NEARLY_DUE_S, LiveSource
from sleeprt.sources.live.inlets import BUFFERED_VALUES, PULL_SAMPLES, Link, connect, identity_of, signal_streams
from sleeprt.sources.live.liblsl import load_pylsl
from sleeprt.sources.live.motion import MotionStream
from sleeprt.sources.live.rows import LiveRows
from sleeprt.sources.source import Block, Channel, Event, Groups, RateChange
from sleeprt.sources.streams import (
    LAST_RESORT,
    AmbiguousStreamError,
    Identity,
    Ranker,
    joined_channels,
    may_join,
    names_in,
    pick_motion,
    pick_stream,
)

log = logging.getLogger(__name__)

REPLACE_S = 5.0  # silence before we look for the sender elsewhere
_RENEW_S = 60.0  # silence before we connect to the same sender afresh
_GATHERED_S = 1.5  # well inside the fail-safe's wait


class LslSource(LiveSource):
    """liblsl's own recovery hides outages and accepts a changed stream, so each return gets a new inlet."""

    kind = "lsl"

    def __init__(
        self,
        wanted: str,
        rate_hz: float | None,
        rank: Ranker,
        wait_s: float,
        earlier: Mapping[str, Any] | None = None,
        named: Mapping[str, str] | None = None,
    ) -> None:
        """`earlier` is what `describe` gave, on a resumed night. `named` are the user's `--channels`."""
        self._lsl, self._rate_hz, self._named = load_pylsl(), rate_hz, named
        self._foreign_uids: set[str] = set()
        self._link: Link | None = None
        self._motion: MotionStream | None = None
        same_as = Identity(*(earlier[key] for key in ("name", "type", "source_id", "host"))) if earlier else None
        link = self._link = self._find(wanted, rank, wait_s, same_as)
        main = link.candidate
        if earlier and earlier.get("motion"):
            self._motion = MotionStream.resumed(earlier["motion"], main.channels[0].rate_hz)
        joined = self._motion.channels if self._motion else []
        super().__init__(f"LSL stream {main.identity.name!r}", main.identity, [*main.channels, *joined])
        self._is_uneven = main.is_uneven
        self._last_link: Link | None = None  # the link that the last samples came by
        self._order = np.zeros(0, int)
        self._gathered: list[tuple[Any, list[float]]] = []
        self._is_eager = False
        self._tried_s = self._now_s()

    def describe(self) -> dict[str, Any]:
        return super().describe() | ({"motion": self._motion.describe()} if self._motion else {})

    def _visible(self) -> list[Any]:
        return signal_streams(self._lsl)

    def _connect(self, info: Any) -> Link | None:
        return connect(self._lsl, info, self._rate_hz, self._named)

    def _find(self, both: str, rank: Ranker, wait_s: float, same_as: Identity | None) -> Link:
        deadline_s, has_told = time.monotonic() + wait_s, False
        while True:
            visible = self._visible()
            wanted, wanted_motion = names_in(both, [identity_of(info) for info in visible])
            named = [info for info in visible if identity_of(info).answers_to(wanted)]
            named = [info for info in named if not same_as or same_as.is_same_stream(identity_of(info))]
            links = [link for info in named if (link := self._connect(info))]
            if not (wanted or same_as) and time.monotonic() < deadline_s and _are_last_resorts(links, rank):
                if not has_told:
                    text = "found only heart data; waiting up to %g s for EEG or PPG. --model heart_gru starts now"
                    log.info(text, wait_s)
                has_told = True
                continue
            try:
                if not links:
                    others = ", ".join(str(identity_of(info)) for info in visible) or "none"
                    sought = f" {same_as}" if same_as else f" named {both!r}" if both else ""
                    raise InputError(
                        f"No LSL stream{sought} found after {wait_s:g} s (signal streams seen: {others}). "
                        "Start the sender, or wait longer with --wait SECONDS."
                    )
                chosen = links[pick_stream([link.candidate for link in links], rank, "lsl:")]
                self._motion = None if same_as else self._motion_of(chosen, visible, rank, wanted_motion)
            except InputError as error:
                if isinstance(error, AmbiguousStreamError) or time.monotonic() > deadline_s:
                    raise
                continue
            self._foreign_uids = {info.uid() for info in visible} - {chosen.uid}
            return chosen

    def _motion_of(self, chosen: Link, visible: list[Any], rank: Ranker, wanted: str) -> MotionStream | None:
        main, seen = chosen.candidate, [identity_of(info) for info in visible]
        joinable = [info for info in visible if may_join(main.identity, identity_of(info), wanted)]
        links = [link for info in joinable if (link := connect(self._lsl, info))]
        if (at := pick_motion(main, [link.candidate for link in links], rank, wanted, seen, "lsl:")) is None:
            return None
        link = links[at]
        log.info("taking motion from LSL stream %r", link.candidate.identity.name)
        foreign_uids = [info.uid() for info in visible if info.uid() != link.uid]
        return MotionStream(link.candidate.identity, joined_channels(main, link.candidate), link, foreign_uids)

    def _returned(self) -> Link | None:
        """The same device on a new link. A stream seen alongside ours is another device, even if named alike."""
        same = [info for info in self._visible() if self.identity.is_same_stream(identity_of(info))]
        fresh = [info for info in same if info.uid() not in self._foreign_uids]
        if self._link and any(info.uid() == self._link.uid for info in same):
            self._foreign_uids |= {info.uid() for info in fresh} - {self._link.uid}
            fresh = [info for info in same if info.uid() == self._link.uid]
        link = self._connect(fresh[0]) if len(fresh) == 1 else None
        labels = {channel.label for channel in link.candidate.channels} if link else set()
        labels = labels if link and link.candidate.is_uneven == self._is_uneven else set()
        return link if labels & {channel.label for channel in self.channels} else None

    def _should_switch_to(self, returned: Link) -> bool:
        if (link := self._link) is None:
            return True
        if link.inlet.samples_available():  # samples came during the search; switching would lose them
            return False
        # A link that is merely slow may still deliver its backlog; keep it for a while.
        return returned.uid != link.uid or min(self._silent_s(), time.monotonic() - link.opened_s) > _RENEW_S

    def events(self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0) -> Iterator[Event]:
        (columns,) = groups
        if self._is_uneven:
            joined = self._motion.channels if self._motion else []
            self._slow = LiveRows(
                [Channel("", 0) if self.channels[at] in joined else self.channels[at] for at in columns]
            )
        waiting: deque[Event] = deque()
        while True:
            if not waiting:
                self._wait(due_in_s())
            # liblsl discards what it holds when the sender goes, so a backlog waits here instead.
            while len(waiting) * PULL_SAMPLES * len(columns) < BUFFERED_VALUES or not waiting:
                waiting += self._with_motion(self._pull(columns, due_in_s()))
                if not (self._link and self._link.inlet.samples_available() > PULL_SAMPLES // 8):
                    break
            if waiting:
                yield waiting.popleft()
                continue
            if self._gathered:
                continue
            yield self._note_silence(connected=self._link is not None)
            yield from self._with_motion(self._held_samples(columns))
            if self._link is None or self._now_s() - self._tried_s > REPLACE_S + self.patience_s * (
                self.link != "lost"
            ):
                returned = self._returned()
                if returned and self._should_switch_to(returned):
                    self._link = returned
                self._tried_s = self._now_s()

    def _with_motion(self, events: list[Event]) -> list[Event]:
        if not self._motion or (present_s := self.present_stamp_s()) is None:
            return events
        self._motion.pull(self.clock, present_s, is_needed=bool(events))
        for block in events:
            if isinstance(block, Block) and block.stamps is not None:
                places = [block.columns.index(self.channels.index(each)) for each in self._motion.channels]
                block.samples[:, places] = self._motion.at(block.stamps)
        return events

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
                stamps += link.inlet.pull_chunk(0.0, PULL_SAMPLES - 1, link.buffer[1:])[1]
            elif link:
                stamps = link.inlet.pull_chunk(0.0, PULL_SAMPLES, link.buffer)[1]
        except self._lsl.util.LostError:
            self._link = None
        self._is_eager = False
        if link and stamps:
            self._gathered.append((link.buffer[: len(stamps)].copy(), stamps))
            gathered_s = sum(len(each) for _, each in self._gathered) / self._present_rate_hz
            is_steady = link is self._last_link and self._link and not self._slow
            if is_steady and gathered_s < _GATHERED_S and due_in_s > _GATHERED_S + 1.0:
                return []
        return self._release(link, columns) if link and self._gathered else []

    def _release(self, link: Link, columns: tuple[int, ...]) -> list[Event]:
        table = np.concatenate([samples for samples, _ in self._gathered])
        stamps, self._gathered = np.array([stamp for _, each in self._gathered for stamp in each]), []
        events: list[Event] = []
        if link is not self._last_link:
            places = {channel.label: at for at, channel in enumerate(link.candidate.channels)}
            self._order = np.array([places.get(self.channels[column].label, -1) for column in columns])
            if link.candidate.channels[0].rate_hz not in (self._present_rate_hz, 0):
                self._present_rate_hz = link.candidate.channels[0].rate_hz
                log.warning("%s came back at %g Hz", self.name, self._present_rate_hz)
                events.append(RateChange(self._present_rate_hz))
        # A channel that is missing after a reconnection becomes NaN.
        samples = np.where(self._order < 0, np.nan, table[:, self._order])
        if received := self._received(columns, samples, stamps, new_link=link is not self._last_link):
            self._last_link, self._tried_s = link, self._now_s()
        return events + received

    def close(self) -> None:
        self._link = self._last_link = None
        if self._motion:
            self._motion.close()


def _are_last_resorts(links: list[Link], rank: Ranker) -> bool:
    """Whether every usable stream ranks as a last resort."""
    places = []
    for link in links:
        with suppress(InputError):
            places.append(rank(link.candidate.channels)[0])
    return LAST_RESORT <= min(places, default=0) < math.inf
