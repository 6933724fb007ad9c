"""What every live source shares: who it is, the night's clock, and noticing that it has gone silent."""

import logging
import math
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import Any

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_GAP_S
from sleeprt.sources.live.link_clock import LinkClock
from sleeprt.sources.source import Channel, Silence, Source
from sleeprt.sources.streams import Identity

log = logging.getLogger(__name__)

STALL_S = 3.0  # silence before an epoch is given up as a gap


def _uptime_s() -> float:
    """Linux's monotonic clock stops while the host is suspended; the night does not."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if sys.platform == "linux" else time.monotonic()


class LiveSource(Source):
    live = True
    kind: str

    def __init__(self, name: str, identity: Identity, channels: list[Channel]) -> None:
        self.name, self.identity, self.channels = name, identity, channels
        self.clock = LinkClock()
        self.link = "waiting"
        self._present_rate_hz = channels[0].rate_hz
        # The time of day, but deaf to its being set while we run.
        self._wall_offset_s = time.time() - _uptime_s()

    def keep_order(self, labels: Sequence[str]) -> None:
        """Give the channels in the order that a resumed night began with."""
        by_label = {channel.label: channel for channel in self.channels}
        self.channels = [by_label.get(label) or Channel(label, self.channels[0].rate_hz) for label in labels]

    def saved_clock(self, origin_s: float) -> dict[str, Any]:
        """What `continue_clock` needs after a restart."""
        return {"link": asdict(self.clock), "origin_s": origin_s, "start": self.start and self.start.isoformat()}

    def continue_clock(self, saved: Mapping[str, Any]) -> None:
        self.clock = LinkClock(**saved["link"])
        if time.time() - self.clock.last_arrival_s > MAX_GAP_S:
            raise InputError("This run stopped over 24 hours ago, so its night is over. Choose another --out.")
        self.origin_s, self.start = saved["origin_s"], datetime.fromisoformat(saved["start"])

    def _now_s(self) -> float:
        return _uptime_s() + self._wall_offset_s

    def _silent_s(self) -> float:
        return self._now_s() - self.clock.last_arrival_s

    def _note_arrival(self, stamps: Floats, *, new_link: bool) -> None:
        span_s = len(stamps) / self._present_rate_hz
        if self.link == "lost":
            log.warning("%s is back after %.0f s", self.name, self._silent_s())
        self.link = "live"
        if self.start is None:
            self.start = (datetime.now() - timedelta(seconds=min(span_s, 1.0))).replace(microsecond=0)
        if math.isfinite(stamps[0] + stamps[-1]):
            self.clock.arrive(float(stamps[0]), float(stamps[-1]), span_s, self._now_s(), new_link=new_link)

    def _note_silence(self, *, connected: bool) -> Silence | None:
        expected_s = self.clock.expected_s(self._now_s())
        if expected_s is None or (connected and self._silent_s() < STALL_S):
            return None
        if self.link == "live":
            log.warning("%s has stopped; its epochs are gaps until it returns", self.name)
            self.link = "lost"
        return Silence(expected_s - STALL_S)
