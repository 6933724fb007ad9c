"""A live LSL stream that reconnects to its sender."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.sources.live.device import NEARLY_DUE_S, LiveSource
from sleeprt.sources.live.inlets import (
    BUFFERED_VALUES,
    PULL_SAMPLES,
    Link,
    connect,
    identity_of,
    signal_streams,
)
from sleeprt.sources.live.liblsl import load_pylsl
from sleeprt.sources.live.motion import MotionStream
from sleeprt.sources.source import Groups, Input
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


class LslSource(LiveSource):
    """liblsl's own recovery hides outages and accepts a changed stream, so each return gets a new
    inlet.
    """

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
        """`earlier` is what `describe` gave, on a resumed night.

        `named` are the user's `--channels`.
        """
        self._lsl, self._rate_hz, self._named = load_pylsl(), rate_hz, named
        self._foreign_uids: set[str] = set()
        self._link: Link | None = None
        self._motion: MotionStream | None = None
        same_as = (
            Identity(*(earlier[key] for key in ("name", "type", "source_id", "host")))
            if earlier
            else None
        )
        link = self._link = self._find(wanted, rank, wait_s, same_as)
        main = link.candidate
        if earlier and earlier.get("motion"):
            self._motion = MotionStream.resumed(earlier["motion"], main.channels[0].rate_hz)
        self._joined = self._motion.channels if self._motion else []
        name = f"LSL stream {main.identity.name!r}"
        channels = [*main.channels, *self._joined]
        super().__init__(name, main.identity, channels, self._lsl.local_clock)
        self._is_uneven = main.is_uneven
        self._last_link: Link | None = None  # the link that the last samples came by
        self._order = np.zeros(0, int)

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
            named = [
                info for info in named if not same_as or same_as.is_same_stream(identity_of(info))
            ]
            links = [link for info in named if (link := self._connect(info))]
            if (
                not (wanted or same_as)
                and time.monotonic() < deadline_s
                and _are_last_resorts(links, rank)
            ):
                if not has_told:
                    text = (
                        "found only heart data; waiting up to %g s for EEG or PPG. "
                        "--model heart_gru starts now"
                    )
                    log.info(text, wait_s)
                has_told = True
                continue
            try:
                if not links:
                    others = ", ".join(str(identity_of(info)) for info in visible) or "none"
                    sought = f" {same_as}" if same_as else f" named {both!r}" if both else ""
                    raise InputError(
                        f"No LSL stream{sought} found after {wait_s:g} s (signal streams seen: "
                        f"{others}). Start the sender, or wait longer with --wait SECONDS."
                    )
                chosen = links[pick_stream([link.candidate for link in links], rank, "lsl:")]
                self._motion = (
                    None if same_as else self._motion_of(chosen, visible, rank, wanted_motion)
                )
            except InputError as error:
                if isinstance(error, AmbiguousStreamError) or time.monotonic() > deadline_s:
                    raise
                continue
            self._foreign_uids = {info.uid() for info in visible} - {chosen.uid}
            return chosen

    def _motion_of(
        self, chosen: Link, visible: list[Any], rank: Ranker, wanted: str
    ) -> MotionStream | None:
        main, seen = chosen.candidate, [identity_of(info) for info in visible]
        joinable = [info for info in visible if may_join(main.identity, identity_of(info), wanted)]
        links = [link for info in joinable if (link := connect(self._lsl, info))]
        if (
            at := pick_motion(main, [link.candidate for link in links], rank, wanted, seen, "lsl:")
        ) is None:
            return None
        link = links[at]
        log.info("taking motion from LSL stream %r", link.candidate.identity.name)
        foreign_uids = [info.uid() for info in visible if info.uid() != link.uid]
        return MotionStream(
            link.candidate.identity, joined_channels(main, link.candidate), link, foreign_uids
        )

    def _returned(self) -> Link | None:
        """The same device on a new link.

        A stream seen alongside ours is another device, even if named alike.
        """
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
        if (
            link.inlet.samples_available()
        ):  # samples came during the search; switching would lose them
            return False
        # A link that is merely slow may still deliver its backlog; keep it for a while.
        return (
            returned.uid != link.uid
            or min(self._silent_s(), time.monotonic() - link.opened_s) > _RENEW_S
        )

    def events(
        self, groups: Groups, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> Iterator[Input]:
        (columns,) = groups
        motion = [self.channels[at] for at in columns if self.channels[at] in self._joined]
        self._open_intake(columns, motion, is_uneven=self._is_uneven)
        if self._motion and not motion:
            self._motion.close()
            self._motion = None
        labels = [self.channels[at].label for at in columns[: len(columns) - len(motion)]]

        waiting: deque[Input] = deque()
        while True:
            if not waiting:
                waiting += self._pull(labels, due_in_s, self._wait(due_in_s()))
            # liblsl discards what it holds when the sender goes, so a backlog waits here instead.
            while (
                self._has_backlog() and len(waiting) * PULL_SAMPLES * len(columns) < BUFFERED_VALUES
            ):
                waiting += self._pull(labels, due_in_s, 0.0)
            if waiting:
                yield waiting.popleft()
            if not waiting and self._is_time_to_search():
                returned = self._returned()
                if returned and self._should_switch_to(returned):
                    self._link = returned
                self._heard_s = self._now_s()

    def _has_backlog(self) -> bool:
        return bool(self._link and self._link.inlet.samples_available() > PULL_SAMPLES // 8)

    def _is_time_to_search(self) -> bool:
        if self._link is None and not self._is_long_gone:
            return True
        patience_s = 0.0 if self.link == "lost" else self.patience_s
        return self._now_s() - self._heard_s > REPLACE_S + patience_s

    def _wait(self, due_in_s: float) -> float:
        """Gives how long the next pull may wait: when something is nearly due, a
        sample ends that.
        """
        if self._link is not None and due_in_s < NEARLY_DUE_S:
            return 0.1
        time.sleep(self._pause_s(due_in_s))
        return 0.0

    def _pull(self, labels: list[str], due_in_s: Callable[[], float], wait_s: float) -> list[Input]:
        link = self._link
        stamps = []
        try:
            if link and wait_s:
                stamps = link.inlet.pull_chunk(wait_s, 1, link.buffer)[1]
            if link:
                room = link.buffer[len(stamps) :]
                stamps += link.inlet.pull_chunk(0.0, len(room), room)[1]
        except self._lsl.util.LostError:
            self._link = None
        if not (link and stamps):
            self._pull_motion(None)
            return self._without_samples(is_connected=self._link is not None)

        events = []
        if link is not self._last_link:
            self._last_link = link
            events = self._new_link(link.candidate.channels[0].rate_hz or self._present_rate_hz)
            places = {channel.label: at for at, channel in enumerate(link.candidate.channels)}
            self._order = np.array([places.get(label, -1) for label in labels])
        samples = link.buffer[: len(stamps), self._order].astype(float)
        if self._order.min() < 0:  # a channel is missing after a reconnection
            samples[:, self._order < 0] = np.nan
        return events + self._received(samples, np.array(stamps), due_in_s) or [None]

    def _note_arrival(self, stamps: Floats, span_s: float) -> None:
        super()._note_arrival(stamps, span_s)
        # Only now is it known what time it is, and whether this is a fast replay.
        self._pull_motion(self.clock.last_stamp_s)

    def _pull_motion(self, needed_s: float | None) -> None:
        if self._motion and (present_s := self.present_stamp_s()) is not None:
            self._motion.pull(self._intake, self.clock, present_s, needed_s)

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
