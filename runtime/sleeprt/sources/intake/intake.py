"""The one intake. A file of streams, a live device and a `Stager` all put their samples through it.

It gathers small packets, drops samples that come again, repairs stamps, puts irregular rows on an
even grid, and joins a second stream's motion.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from sleeprt.base.arrays import Floats, Ints
from sleeprt.base.limits import TRACE_HZ
from sleeprt.sleep.kinds import MOTION
from sleeprt.sources.intake import packets
from sleeprt.sources.intake.muse_stamps import MuseStamps, MuseState
from sleeprt.sources.intake.packets import Packet, PacketState
from sleeprt.sources.intake.repeats import (
    Resends,
    ResendState,
    StillState,
    count_past_still_stamps,
    digests_of,
)
from sleeprt.sources.intake.uneven import GridState, HeldState, RowGrid, SampleAndHold
from sleeprt.sources.source import Block, Channel, Input, Interruption, Silence

log = logging.getLogger(__name__)

_MOTION_DELAY_S = 2.0  # so that packets of acceleration in transit do not look like stillness
_STILL = "time stamps stand still"

# A live source moves stamps to the night's clock. It may cut the packet where they jump.
Restamp = Callable[[Floats, Floats], Iterable[tuple[Floats, Floats]]]


@dataclass
class IntakeState:
    packets: PacketState = field(default_factory=PacketState)
    resends: ResendState = field(default_factory=ResendState)
    still: StillState = field(default_factory=StillState)
    muse: MuseState = field(default_factory=MuseState)
    grid: GridState = field(default_factory=GridState)
    motion: list[HeldState] = field(default_factory=list)
    n_joined: int = 0  # samples that have had their motion, for when there are no stamps


class Intake:
    """Its blocks have these `columns`: first the `channels`, and then those of the `motion`.

    `rate_hz` is None for rows of beats or heart rate, which come at any times.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        columns: tuple[int, ...],
        rate_hz: float | None,
        motion: Sequence[Channel] = (),
        restamp: Restamp = lambda samples, stamps: [(samples, stamps)],
        state: IntakeState | None = None,
    ) -> None:
        self.state = state or IntakeState()
        self.grid = None if rate_hz else RowGrid(channels, self.state.grid)
        self.motion = SampleAndHold(motion, self.state.motion)
        is_acceleration = bool(motion) and motion[0].kind == MOTION.name
        self.motion_delay_s = _MOTION_DELAY_S if is_acceleration else 0.0
        self._columns = columns
        self._rate_hz = rate_hz
        self._restamp = restamp
        self._resends = Resends(rate_hz or TRACE_HZ, self.state.resends)
        self._muse = MuseStamps(rate_hz or TRACE_HZ, self.state.muse)
        self._has_warned = False

    @property
    def is_gathering(self) -> bool:
        return bool(self.state.packets.samples)

    def add(
        self, samples: Floats, stamps: Floats | None, due_in_s: Callable[[], float] = lambda: 0.0
    ) -> list[Input]:
        """`due_in_s` tells how much more signal can come before anything must be decided."""
        if packets.keep(self.state.packets, (samples, stamps), self._rate_hz, due_in_s):
            return []
        return self._pass_on(packets.release(self.state.packets, (samples, stamps)))

    def release(self) -> list[Input]:
        """Pass on what is gathered."""
        return self._pass_on(packets.release(self.state.packets))

    def hold_rows(self, ahead_s: float) -> list[Input]:
        """Let the last row stand for so long. No later row may fall in that time."""
        if self.grid is None:
            return []
        began_s = self.grid.next_s
        events: list[Input] = [self._block(*packet) for packet in self.grid.take(ahead_s)]
        if self.grid.next_s > began_s:  # rows with no value still tell that time has passed
            events.append(Silence(self.grid.next_s))
        return events

    def new_link(self, rate_hz: float) -> None:
        """The sender has connected again, maybe at another rate. Call `release` first."""
        state = self.state
        if self._rate_hz and rate_hz != self._rate_hz:
            self._rate_hz = rate_hz
            state.resends = ResendState()
            state.still = StillState()
            self._resends = Resends(rate_hz, state.resends)
        state.muse = MuseState(recognised=state.muse.recognised)
        self._muse = MuseStamps(rate_hz, state.muse)

    def _pass_on(self, ready: Sequence[Packet]) -> list[Input]:
        events: list[Input] = []
        for samples, stamps in ready:
            if stamps is None:
                events.append(self._block(samples, None))
                continue
            digests = digests_of(samples)
            is_fresh = self._resends.fresh(digests, stamps)
            if is_fresh is not None:
                samples, digests, stamps = samples[is_fresh], digests[is_fresh], stamps[is_fresh]
            if not len(stamps):
                continue
            if self.grid is None:
                events += self._wave(samples, digests, stamps)
            else:
                for rows, times_s in self._restamp(samples, stamps):
                    self.grid.add(rows, times_s)
        return events + self.hold_rows(0.0)

    def _wave(self, samples: Floats, digests: Ints, stamps: Floats) -> Iterator[Input]:
        assert self._rate_hz is not None
        counted = count_past_still_stamps(self.state.still, digests, stamps, self._rate_hz)
        if counted is None:
            for packet in self._restamp(samples, self._muse.recounted(stamps)):
                yield self._block(*packet)
            return

        is_kept, stamps, is_still = counted
        if not len(stamps):
            return
        samples = samples[is_kept]
        stamps = self._muse.recounted(stamps)
        edges = np.flatnonzero(is_still[1:] != is_still[:-1]) + 1
        for first, end in pairwise([0, *edges.tolist(), len(stamps)]):
            for piece, piece_stamps in self._restamp(samples[first:end], stamps[first:end]):
                if is_still[first]:
                    yield from self._interruptions(piece_stamps)
                yield self._block(piece, piece_stamps)

    def _interruptions(self, still_stamps: Floats) -> Iterator[Interruption]:
        if not self._has_warned:
            log.warning(
                "the time stamps stand still; counting samples, with triggers off, until they move"
            )
        self._has_warned = True
        yield Interruption(_STILL, still_stamps.item(0))
        # This one keeps an epoch that ends here from turning a trigger on.
        yield Interruption(_STILL, still_stamps.item(-1) + 0.5)

    def _block(self, samples: Floats, stamps: Floats | None) -> Block:
        if not self.state.motion:
            return Block(self._columns, samples, stamps)
        first = self.state.n_joined
        self.state.n_joined += len(samples)
        times_s = stamps
        if times_s is None:
            times_s = np.arange(first, self.state.n_joined) / (self._rate_hz or TRACE_HZ)
        motion = self.motion.at(times_s - self.motion_delay_s)
        return Block(self._columns, np.hstack((samples, motion)), stamps)
