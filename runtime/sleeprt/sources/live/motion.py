"""A device's second LSL stream, whose motion is added as columns of the main stream."""

import logging
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.intake.intake import Intake
from sleeprt.sources.live.inlets import Link, connect, identity_of, signal_streams
from sleeprt.sources.live.liblsl import load_pylsl
from sleeprt.sources.live.link_clock import LinkClock
from sleeprt.sources.source import Channel
from sleeprt.sources.streams import Identity, motion_columns

log = logging.getLogger(__name__)

_OTHER_CLOCK_S = 10.0  # stamps further from the main stream's are on another clock
_KEPT_S = 120.0  # of motion, while the main stream is silent
_CATCH_UP_S = 0.05  # in a fast replay, a moment's delay is minutes of the night
_SEARCH_EVERY_S = 0.5
_RENEW_S = 90.0  # of silence on a link that claims to be up


class MotionStream:
    """A background thread searches for the stream when it is lost, so staging never waits."""

    def __init__(
        self,
        identity: Identity,
        channels: Sequence[Channel],
        link: Link | None,
        foreign_uids: Sequence[str] = (),
    ) -> None:
        self.identity, self.channels = identity, list(channels)
        self._lsl, self._foreign_uids = load_pylsl(), set(foreign_uids)
        self._link, self._is_lost = self._subscribed(link or self._find()), False
        self._last_s, self._offset_s, self._heard_s = -math.inf, 0.0, time.monotonic()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._search, daemon=True)
        self._thread.start()

    def describe(self) -> dict[str, Any]:
        """What `resumed` needs."""
        identity = asdict(replace(self.identity, source_id=self.identity.serial))
        return {"stream": identity, "channels": [[c.label, c.unit, c.kind] for c in self.channels]}

    @staticmethod
    def resumed(described: dict[str, Any], rate_hz: float) -> "MotionStream":
        channels = [
            Channel(label, rate_hz, unit, kind) for label, unit, kind in described["channels"]
        ]
        identity = Identity(**described["stream"])
        return MotionStream(identity, channels, None)

    def _find(self) -> Link | None:
        same = [
            info
            for info in signal_streams(self._lsl)
            if self.identity.is_same_stream(identity_of(info))
        ]
        same = [info for info in same if info.uid() not in self._foreign_uids]
        link = connect(self._lsl, same[0]) if len(same) == 1 else None
        return (
            link
            if link and len(motion_columns(link.candidate.channels)) == len(self.channels)
            else None
        )

    def _subscribed(self, link: Link | None) -> Link | None:
        try:
            if link:
                link.inlet.open_stream(2.0)
        except (self._lsl.util.LostError, self._lsl.util.TimeoutError):
            return None
        return link

    def _search(self) -> None:
        while not self._stop.wait(_SEARCH_EVERY_S):
            if self._link is None or time.monotonic() - self._heard_s > _RENEW_S:
                self._link, self._heard_s = (
                    self._subscribed(self._find()) or self._link,
                    time.monotonic(),
                )

    def pull(
        self, intake: Intake, clock: LinkClock, present_s: float, needed_s: float | None
    ) -> None:
        """All but the first are the main stream's.

        `needed_s` is its newest stamp, if any has come.
        """
        wanted_s = -math.inf
        if needed_s is not None and clock.is_fast:
            wanted_s = needed_s - (intake.motion_delay_s or EPOCH_S)  # a count covers an epoch
        deadline_s = time.monotonic() + _CATCH_UP_S
        while link := self._link:
            try:
                stamps = link.inlet.pull_chunk(0.0, len(link.buffer), link.buffer)[1]
            except self._lsl.util.LostError:
                said = "the motion stream %r has gone; staging goes on without it"
                log.warning(said, self.identity.name)
                self._link = None
                self._is_lost = True
                break
            if stamps:
                on_clock_s = np.array(stamps) + clock.offset_s
                self._add(intake, link, on_clock_s, None if clock.is_fast else present_s)
            elif self._last_s >= wanted_s or time.monotonic() > deadline_s:
                break
            else:
                time.sleep(0.002)
        if present_s - (clock.last_stamp_s or 0.0) > _KEPT_S:  # reading lets go of what is older
            intake.motion.at(np.array([present_s - _KEPT_S]))

    def _add(self, intake: Intake, link: Link, stamps: Floats, present_s: float | None) -> None:
        if not np.isfinite(stamps).all():
            return
        behind_s = 0.0 if present_s is None else present_s - stamps.item(-1)
        if abs(behind_s) < _OTHER_CLOCK_S:
            self._offset_s = 0.0
        elif abs(behind_s - self._offset_s) > _OTHER_CLOCK_S:
            self._offset_s = behind_s
        if self._is_lost:
            log.warning("the motion stream %r is back", self.identity.name)
        self._last_s, self._heard_s, self._is_lost = (
            stamps.item(-1) + self._offset_s,
            time.monotonic(),
            False,
        )
        table = link.buffer[: len(stamps), motion_columns(link.candidate.channels)].astype(float)
        intake.motion.add(table, np.minimum(stamps + self._offset_s, self._last_s))

    def close(self) -> None:
        self._stop.set()
        self._thread.join(5)
        self._link = None
