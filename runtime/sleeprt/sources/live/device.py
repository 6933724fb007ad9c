"""What every live source shares: an identity, the night's clock, and detection of outages."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.limits import TRACE_HZ
from sleeprt.sources.intake.intake import Intake
from sleeprt.sources.live.latency import Latency
from sleeprt.sources.live.link_clock import SLACK_S, LinkClock, SavedClock
from sleeprt.sources.live.pace import HeartPace
from sleeprt.sources.source import (
    FAIL_SAFE_S,
    Channel,
    Input,
    Interruption,
    RateChange,
    Silence,
    Source,
)
from sleeprt.sources.streams import Identity

log = logging.getLogger(__name__)

STALL_S = 3.0  # silence before an epoch is given up as a gap
LONGEST_PAUSE_S = 0.24  # between pulls; a driver's buffer is lost if its sender disconnects
NEARLY_DUE_S = 0.1
_LONG_GONE_S = 120.0


def _uptime_s() -> float:
    """Linux's monotonic clock stops while the host is suspended; the night does not."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if sys.platform == "linux" else time.monotonic()


class LiveSource(Source):
    """A subclass pulls raw samples and stamps, and gives them to `_received`."""

    live = True
    kind: str

    def __init__(
        self,
        name: str,
        identity: Identity,
        channels: list[Channel],
        stamp_clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        """`stamp_clock` is the one that a sender on this machine stamps by."""
        self.name = name
        self.identity = identity
        self.channels = channels
        self.clock = LinkClock()
        self.link = "waiting"
        self._present_rate_hz = channels[0].rate_hz
        self._intake = Intake((), (), self._present_rate_hz)  # until `events` knows the columns
        self._pace: HeartPace | None = None  # for rows that come at any times
        self._is_new_link = True
        self._last_stamp_s = math.nan  # as the sender gave it
        self._latency = Latency(stamp_clock)
        self._missed: list[Interruption] = []
        # The time of day, unaffected by later changes to the system clock.
        self._wall_offset_s = time.time() - _uptime_s()
        self._heard_s = self._now_s()  # when fresh samples last came, or a search for them ended

    def keep_order(self, labels: Sequence[str]) -> None:
        """Give the channels in the order that a resumed night began with."""
        by_label = {channel.label: channel for channel in self.channels}
        self.channels = [
            by_label.get(label) or Channel(label, self.channels[0].rate_hz) for label in labels
        ]

    def describe(self) -> dict[str, Any]:
        """What a resumed night must find again."""
        return {"kind": self.kind, **asdict(self.identity), "source_id": self.identity.serial}

    def saved_clock(self, origin_s: float) -> SavedClock:
        """What `continue_clock` needs after a restart."""
        assert self.start is not None
        # The system clock may have been set since this process began, and the next goes by that.
        link = replace(self.clock, last_arrival_s=time.time() - self._silent_s())
        return SavedClock(link, origin_s, self.start.isoformat())

    def continue_clock(self, saved: SavedClock) -> None:
        self.clock = replace(saved.link)
        self.origin_s = saved.origin_s
        self.start = datetime.fromisoformat(saved.start).astimezone()

    def _now_s(self) -> float:
        return _uptime_s() + self._wall_offset_s

    def _pause_s(self, due_in_s: float) -> float:
        """Wake often only when something is nearly due."""
        if self.clock.is_fast and self._latency.moment_of(0.0) is None:
            return 0.02
        if self.link == "live" and not self._pace:
            return min(LONGEST_PAUSE_S, max(0.004, due_in_s - NEARLY_DUE_S))
        return LONGEST_PAUSE_S if self._is_long_gone else 0.1

    @property
    def _is_long_gone(self) -> bool:
        """Then it is looked for seldom, since a box may wait all day for its sensor."""
        return self.link == "lost" and self._silent_s() > _LONG_GONE_S

    def moment_of(self, stamp_s: float) -> float | None:
        """The stamp on `time.perf_counter`; None in a fast replay."""
        return self._latency.moment_of(stamp_s)

    def _silent_s(self) -> float:
        return self._now_s() - self.clock.last_arrival_s

    @property
    def patience_s(self) -> float:
        """How much of a silence is only the wait for a slow device's next value."""
        return self._pace.patience_s if self._pace else 0.0

    def time_at(self, at_s: float) -> datetime | None:
        """Local time, with no zone."""
        return self.start and (self.start + timedelta(seconds=at_s)).astimezone().replace(
            tzinfo=None
        )

    def present_stamp_s(self) -> float | None:
        return self.clock.expected_s(self._now_s())

    def interruptions(self) -> Sequence[Interruption]:
        """After a silence, or a suspension of this process, the next samples may be a stale
        backlog.
        """
        found, self._missed = self._missed, []
        unheard_s = max(self._silent_s(), self._now_s() - self._pace.heard_s if self._pace else 0.0)
        is_silent = unheard_s > FAIL_SAFE_S + self.patience_s or self.link == "lost"
        if is_silent and (stamp_s := self.present_stamp_s()) is not None:
            found.append(Interruption("no signal", stamp_s))
        return found

    def _open_intake(
        self, columns: tuple[int, ...], motion: Sequence[Channel] = (), *, is_uneven: bool = False
    ) -> None:
        """The last of `columns` are those of the `motion`, which comes on a stream of its own."""
        own = [self.channels[column] for column in columns[: len(columns) - len(motion)]]
        if is_uneven:
            self._pace = HeartPace(own)
            self._intake = Intake(own, columns, None, motion, self._restamp_rows)
        else:
            self._intake = Intake(own, columns, self._present_rate_hz, motion, self._restamp)

    def _new_link(self, rate_hz: float) -> list[Input]:
        """Call this before the first samples of a new connection."""
        events = self._intake.release()
        self._intake.new_link(rate_hz)
        self._is_new_link = True
        if rate_hz != self._present_rate_hz:
            log.warning("%s came back at %g Hz", self.name, rate_hz)
            self._present_rate_hz = rate_hz
            events.append(RateChange(rate_hz))
        return events

    def _received(
        self, samples: Floats, stamps: Floats, due_in_s: Callable[[], float]
    ) -> list[Input]:
        if self._pace:  # rows are not gathered, since each shows that the heart is still heard
            return [*self._intake.add(samples, stamps), *self._held_rows(), None]
        return self._intake.add(samples, stamps, due_in_s)

    def _restamp(self, samples: Floats, stamps: Floats) -> Iterator[tuple[Floats, Floats]]:
        jumps = (stamps[1:] - stamps[:-1] > SLACK_S).nonzero()[0] + 1
        for first, end in pairwise([0, *jumps.tolist(), len(stamps)]):
            self._note_arrival(stamps[first:end], (end - first) / self._present_rate_hz)
            yield samples[first:end], stamps[first:end] + self.clock.offset_s

    def _restamp_rows(self, table: Floats, stamps: Floats) -> Iterator[tuple[Floats, Floats]]:
        pace, grid = self._pace, self._intake.grid
        assert pace is not None and grid is not None
        is_timed = np.isfinite(stamps)
        if not is_timed.any():
            return
        table, stamps = table[is_timed], stamps[is_timed]
        steps_s = np.diff(stamps)
        jumps = ((steps_s < -SLACK_S) | (steps_s > SLACK_S + pace.step_s)).nonzero()[0] + 1
        for first, end in pairwise([0, *jumps.tolist(), len(stamps)]):
            step_s = stamps.item(first) - self._last_stamp_s
            own_s = np.maximum.accumulate(stamps[first:end])
            # Beats that are dated back from their packet may overlap the last. A longer step
            # back is a new clock.
            if step_s >= -SLACK_S:
                own_s = own_s.clip(self._last_stamp_s)
            self._is_new_link |= step_s < -SLACK_S
            if step_s > 0:
                self.clock.signal_s += min(step_s, pace.step_s)
            is_new = own_s.item(-1) != self._last_stamp_s
            self._note_arrival(own_s, own_s.item(-1) - own_s.item(0))
            times_s = own_s + self.clock.offset_s
            if is_new:
                pace.note(table[first:end], times_s, self._now_s())
            if self.origin_s is not None and math.isnan(grid.next_s):  # a resumed night's grid
                first_s = times_s.item(0)
                grid.state.origin_s = first_s + (self.origin_s - first_s) % (1 / TRACE_HZ)
            yield table[first:end], times_s

    def _held_rows(self) -> list[Input]:
        """A slow device's samples that are final. In an outage they go on, so that epochs close."""
        grid = self._intake.grid
        if not (self._pace and grid) or self.clock.last_stamp_s is None:
            return []
        silent_s = self._silent_s()
        ahead_s = self._pace.hold_s(silent_s)
        if self.link == "lost" or silent_s >= STALL_S + self.patience_s:
            ahead_s = max(ahead_s, silent_s - STALL_S)
        return self._intake.hold_rows(self.clock.last_stamp_s + ahead_s - grid.state.last_s)

    def _note_arrival(self, stamps: Floats, span_s: float) -> None:
        self._heard_s = self._now_s()
        is_new_link = self._is_new_link
        self._is_new_link = False
        first_s, last_s = stamps.item(0), stamps.item(-1)
        if last_s == self._last_stamp_s:  # a repeated stamp does not show that the link is up
            return
        self._last_stamp_s = last_s
        self._missed = list(self.interruptions())
        if self.link == "lost":
            log.warning("%s is back after %.0f s", self.name, self._silent_s())
        self.link = "live"
        if self.start is None:
            start = datetime.now() - timedelta(seconds=min(span_s, 1.0))
            self.start = start.replace(microsecond=0).astimezone()

        clock = self.clock
        if math.isfinite(first_s + last_s):
            clock.arrive(first_s, last_s, span_s, self._now_s(), new_link=is_new_link)
            self._latency.note(first_s + clock.offset_s, last_s + clock.offset_s)
        elif clock.last_stamp_s is not None:  # samples without stamps are counted
            clock.last_stamp_s += span_s
            clock.last_arrival_s = self._now_s()

    def _without_samples(self, *, is_connected: bool) -> list[Input]:
        """What a pull that brought nothing has to say. It is never empty."""
        if self._intake.is_gathering:
            return [*self._intake.release(), None]
        expected_s = self.present_stamp_s()
        if expected_s is None or (is_connected and self._silent_s() < STALL_S + self.patience_s):
            return [None, *self._held_rows()]
        if self.link == "live":
            log.warning("%s has stopped; its epochs are gaps until it returns", self.name)
            self.link = "lost"
        if self._intake.grid and not math.isnan(self._intake.grid.next_s):
            return [None, *self._held_rows()]
        return [Silence(expected_s - STALL_S)]
