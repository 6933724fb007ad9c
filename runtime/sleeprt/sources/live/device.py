"""What every live source shares: an identity, the night's clock, and detection of outages."""

import logging
import math
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.sources.live.latency import Latency
from sleeprt.sources.live.link_clock import SLACK_S, LinkClock
from sleeprt.sources.live.rows import LiveRows
from sleeprt.sources.source import FAIL_SAFE_S, Block, Channel, Event, Interruption, Silence, Source
from sleeprt.sources.stamp_faults import StampFaults
from sleeprt.sources.streams import Identity

log = logging.getLogger(__name__)

STALL_S = 3.0  # silence before an epoch is given up as a gap
LONGEST_PAUSE_S = 0.24  # between pulls; a driver's buffer is lost if its sender disconnects
NEARLY_DUE_S = 0.1


def _uptime_s() -> float:
    """Linux's monotonic clock stops while the host is suspended; the night does not."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if sys.platform == "linux" else time.monotonic()


def seconds_since(saved_clock: Mapping[str, Any], at_s: float) -> float:
    """How long ago a saved night was `at_s` old. A moment before its last sample counts as that sample's."""
    link = LinkClock(**saved_clock["link"])
    last_sample_s = (link.last_stamp_s or 0.0) - float(saved_clock["origin_s"])
    return time.time() - link.last_arrival_s - max(0.0, at_s - last_sample_s)


class LiveSource(Source):
    live = True
    kind: str

    def __init__(self, name: str, identity: Identity, channels: list[Channel]) -> None:
        self.name, self.identity, self.channels = name, identity, channels
        self.clock = LinkClock()
        self.link = "waiting"
        self._present_rate_hz = channels[0].rate_hz
        self._slow: LiveRows | None = None  # for an irregularly sampled stream
        self._stamp_faults = StampFaults(self._present_rate_hz)
        self._last_stamp_s = math.nan  # as the sender gave it
        self._latency = Latency()
        self._missed: list[Interruption] = []
        # The time of day, unaffected by later changes to the system clock.
        self._wall_offset_s = time.time() - _uptime_s()

    def keep_order(self, labels: Sequence[str]) -> None:
        """Give the channels in the order that a resumed night began with."""
        by_label = {channel.label: channel for channel in self.channels}
        self.channels = [by_label.get(label) or Channel(label, self.channels[0].rate_hz) for label in labels]

    def describe(self) -> dict[str, Any]:
        """What a resumed night must find again."""
        return {"kind": self.kind, **asdict(self.identity), "source_id": self.identity.serial}

    def saved_clock(self, origin_s: float) -> dict[str, Any]:
        """What `continue_clock` needs after a restart."""
        # The system clock may have been set since this process began, and the next one will go by that.
        link = asdict(self.clock) | {"last_arrival_s": time.time() - self._silent_s()}
        return {"link": link, "origin_s": origin_s, "start": self.start and self.start.isoformat()}

    def continue_clock(self, saved: Mapping[str, Any]) -> None:
        self.clock = LinkClock(**saved["link"])
        self.origin_s, self.start = saved["origin_s"], datetime.fromisoformat(saved["start"]).astimezone()

    def _now_s(self) -> float:
        return _uptime_s() + self._wall_offset_s

    def _pause_s(self, due_in_s: float) -> float:
        """Wake often only when something is nearly due."""
        if self.clock.is_fast and self._latency.moment_of(0.0) is None:
            return 0.02
        is_steady = self.link == "live" and not self._slow
        return min(LONGEST_PAUSE_S, max(0.004, due_in_s - NEARLY_DUE_S)) if is_steady else 0.1

    def moment_of(self, stamp_s: float) -> float | None:
        """The stamp on `time.monotonic`; None in a fast replay."""
        return self._latency.moment_of(stamp_s)

    def _silent_s(self) -> float:
        return self._now_s() - self.clock.last_arrival_s

    @property
    def patience_s(self) -> float:
        """How much of a silence is only the wait for a slow device's next value."""
        return self._slow.patience_s if self._slow else 0.0

    def time_at(self, at_s: float) -> datetime | None:
        """Local time, with no zone."""
        return self.start and (self.start + timedelta(seconds=at_s)).astimezone().replace(tzinfo=None)

    def present_stamp_s(self) -> float | None:
        return self.clock.expected_s(self._now_s())

    def interruptions(self) -> Sequence[Interruption]:
        """After a silence, or a suspension of this process, the next samples may be a stale backlog."""
        found, self._missed = self._missed, []
        unheard_s = max(self._silent_s(), self._now_s() - self._slow.heard_s if self._slow else 0.0)
        is_silent = unheard_s > FAIL_SAFE_S + self.patience_s or self.link == "lost"
        if is_silent and (stamp_s := self.present_stamp_s()) is not None:
            found.append(Interruption("no signal", stamp_s))
        return found

    def _received(self, columns: tuple[int, ...], samples: Floats, stamps: Floats, *, new_link: bool) -> list[Event]:
        if self._slow:
            return self._received_rows(self._slow, columns, samples, stamps, new_link=new_link)
        if new_link:
            self._stamp_faults.new_link(self._present_rate_hz)
        events: list[Event] = []
        for event in self._stamp_faults.mended(columns, samples, stamps):
            if isinstance(event, Interruption):
                events.append(Interruption(event.cause, event.stamp_s + self.clock.offset_s))
                continue
            assert event.stamps is not None
            jumps = (event.stamps[1:] - event.stamps[:-1] > SLACK_S).nonzero()[0] + 1
            for first, end in pairwise([0, *jumps.tolist(), len(event.stamps)]):
                self._note_arrival(event.stamps[first:end], (end - first) / self._present_rate_hz, new_link=new_link)
                events.append(Block(columns, event.samples[first:end], event.stamps[first:end] + self.clock.offset_s))
                new_link = False
        return events

    def _received_rows(
        self, rows: LiveRows, columns: tuple[int, ...], table: Floats, stamps: Floats, *, new_link: bool
    ) -> list[Event]:
        known = np.isfinite(stamps)
        table, stamps = table[known], stamps[known]
        steps_s = np.diff(stamps, prepend=self._last_stamp_s)
        jumps = ((steps_s[1:] < -SLACK_S) | (steps_s[1:] > SLACK_S + rows.step_s)).nonzero()[0] + 1
        for first, end in pairwise([0, *jumps.tolist(), len(stamps)] if len(stamps) else ()):
            step_s = stamps.item(first) - self._last_stamp_s
            # Beats that are dated back from their packet may overlap the last. A longer step back is a new clock.
            own = np.maximum.accumulate(stamps[first:end]).clip(self._last_stamp_s if step_s >= -SLACK_S else -np.inf)
            self.clock.signal_s += min(step_s, rows.step_s) if step_s > 0 else 0.0
            is_new = own.item(-1) != self._last_stamp_s
            self._note_arrival(own, own.item(-1) - own.item(0), new_link=new_link or step_s < -SLACK_S)
            rows.add(table[first:end], own + self.clock.offset_s, self._now_s() if is_new else None, self.origin_s)
            new_link = False
        return self._held_samples(columns) or [None]

    def _held_samples(self, columns: tuple[int, ...]) -> list[Event]:
        """A slow device's samples that are final. In an outage they advance, so that epochs still close."""
        if not self._slow or self.clock.last_stamp_s is None:
            return []
        silent_s = self._silent_s()
        is_given_up = self.link == "lost" or silent_s >= STALL_S + self.patience_s
        ahead_s = max(self._slow.hold_s(silent_s), silent_s - STALL_S if is_given_up else 0.0)
        return list(self._slow.take(columns, self.clock.last_stamp_s + ahead_s))

    def _note_arrival(self, stamps: Floats, span_s: float, *, new_link: bool) -> None:
        if stamps.item(-1) == self._last_stamp_s:  # a repeated stamp does not show that the link is up
            return
        self._last_stamp_s, self._missed = stamps.item(-1), list(self.interruptions())
        if self.link == "lost":
            log.warning("%s is back after %.0f s", self.name, self._silent_s())
        self.link = "live"
        if self.start is None:
            self.start = (datetime.now() - timedelta(seconds=min(span_s, 1.0))).replace(microsecond=0).astimezone()
        if math.isfinite(stamps[0] + stamps[-1]):
            self.clock.arrive(float(stamps[0]), float(stamps[-1]), span_s, self._now_s(), new_link=new_link)
            self._latency.note(
                time.monotonic(), stamps.item(0) + self.clock.offset_s, stamps.item(-1) + self.clock.offset_s
            )
        elif (last_s := self.clock.last_stamp_s) is not None:  # samples without stamps are counted
            self.clock.last_stamp_s, self.clock.last_arrival_s = last_s + span_s, self._now_s()

    def _note_silence(self, *, connected: bool) -> Silence | None:
        expected_s = self.present_stamp_s()
        if expected_s is None or (connected and self._silent_s() < STALL_S + self.patience_s):
            return None
        if self.link == "live":
            log.warning("%s has stopped; its epochs are gaps until it returns", self.name)
            self.link = "lost"
        return None if self._slow and self._slow.has_begun else Silence(expected_s - STALL_S)  # LiveRows gives those
