"""Cut channels of one rate into windows on the 30 s grid."""

import logging
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.base.limits import JUMP_S, TRACE_HZ
from sleeprt.base.state import check_shape, no_samples
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.timeline.holes import open_holes
from sleeprt.timeline.stamps import StampRepair, StampState

log = logging.getLogger(__name__)

FASTEST_RATE = 4.5  # times the declared rate; stamps that imply more are ignored
_RATE_TOLERANCE = 0.015
NEARLY_WHOLE_S = 0.25
_MOST_OVERDUE_PIECES = 2000
_ROUNDING = (
    0.0137  # periods: above a Unix stamp's float error, and odd so that no sample falls on it
)


@dataclass(frozen=True)
class Window:
    """Evenly spaced samples that end at `end_s`. Their number follows the sender's true rate."""

    epoch: int
    end_s: float
    samples: Floats  # (n_samples, n_channels)
    lost: Mask | None
    interim: bool
    rate_hz: float  # as declared
    jitter_s: float  # of the stamps


@dataclass(frozen=True)
class Piece:
    """Timed samples, passed on before their window is complete."""

    samples: Floats
    times_s: Floats
    rate_hz: float


@dataclass
class TimelineState:
    """The arrays are views of buffers that change in place."""

    epoch: int = 0  # the open one
    n_hops: int = 0  # interim windows so far in this epoch
    n_counted: int = 0  # samples, while there are no stamps
    is_stamped: bool = False
    trusts_stamps: bool = True
    samples: Floats = field(default_factory=no_samples)
    times_s: Floats = field(default_factory=no_samples)
    n_closed: int = (
        0  # of those, how many are of the epoch before, which interim windows reach into
    )
    stamps: StampState = field(default_factory=StampState)

    @staticmethod
    def at(epoch: int, origin_s: float | None) -> "TimelineState":
        return TimelineState(epoch, stamps=StampState(origin_s, closed_s=epoch * EPOCH_S))


class Timeline:
    """Boundaries follow the time stamps where there are any, and the sample count otherwise."""

    def __init__(
        self,
        rate_hz: float,
        n_channels: int,
        state: TimelineState | None = None,
        *,
        hop_s: float | None = None,
        with_pieces: bool = False,
    ) -> None:
        self.state = state = state or TimelineState()
        self._n_channels = n_channels
        self._hop_s = hop_s
        self._with_pieces = with_pieces
        self._stamps = StampRepair(rate_hz, state.stamps)
        self._overdue: deque[tuple[Floats, Floats]] = deque(maxlen=_MOST_OVERDUE_PIECES)
        self._warned_overdue_at = -1
        self._n_epochs_off_rate = 0
        self._set_rate(rate_hz)
        self._store(0, state.samples.reshape(-1, n_channels), state.times_s)
        self._check()

    def _set_rate(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self._stamps.period_s = 1 / rate_hz
        n_rows = math.ceil(2 * FASTEST_RATE * EPOCH_S * rate_hz)  # for the open epoch and the last
        self._samples = np.empty((n_rows, self._n_channels))
        self._times_s = np.empty(n_rows)

    def _store(self, first: int, samples: Floats, times_s: Floats) -> None:
        """Put these in the buffers, in place of all from `first` on."""
        end = first + len(times_s)
        self._samples[first:end] = samples
        self._times_s[first:end] = times_s
        self.state.samples = self._samples[:end]
        self.state.times_s = self._times_s[:end]

    def _forget_samples(self) -> None:
        self._store(0, self._samples[:0], self._times_s[:0])
        self.state.n_closed = 0

    def _check(self) -> None:
        """With a clock far ahead of the epoch, the next sample would close any number of epochs."""
        state = self.state
        counted_s = 0 if state.is_stamped else state.n_counted / self.rate_hz
        is_in_step = (
            max(self.next_s, state.stamps.closed_s, counted_s) <= (state.epoch + 2) * EPOCH_S
        )
        if not (is_in_step and state.n_hops >= 0 and 0 <= state.n_closed <= len(state.times_s)):
            raise ValueError("the timeline's clock and counts disagree")
        if state.stamps.held:
            check_shape(state.stamps.held[0], -1, self._n_channels)

    @property
    def origin_s(self) -> float | None:
        """Time zero on the sender's clock."""
        return self.state.stamps.origin_s

    @property
    def next_s(self) -> float:
        """The time of the next sample, if none is lost."""
        return self._stamps.next_s

    @property
    def due_in_s(self) -> float:
        """How much more signal can come before a window is complete.

        Zero while a jump is unsettled.
        """
        return 0.0 if self.state.stamps.held else self._next_cut_s() - self.next_s

    def push(self, samples: Floats, stamps: Floats | None = None) -> Iterator[Window | Piece]:
        state = self.state
        if stamps is not None and state.trusts_stamps:
            state.is_stamped = True
            for timed in self._stamps.push(samples, stamps):
                yield from self._take(*timed)
            return
        yield from self._release()
        while len(samples):
            piece = samples[: math.ceil(EPOCH_S * self.rate_hz)]
            samples = samples[len(piece) :]
            counts = np.arange(len(piece), dtype=float)
            if state.is_stamped:
                times_s = self.next_s + counts / self.rate_hz
            else:
                times_s = (state.n_counted + counts) / self.rate_hz
                state.n_counted += len(piece)
            state.stamps.last_s = times_s.item(-1)
            yield from self._take(piece, times_s)

    def advance(self, stamp_s: float) -> Iterator[Window | Piece]:
        """Close the windows that end by this stamp, though their samples have not come."""
        yield from self._release()
        if self.origin_s is None:
            return
        self.state.is_stamped = True
        while self._next_cut_s() <= stamp_s - self.origin_s + 1e-6:
            yield self._cut()
        self.state.stamps.closed_s = self.state.epoch * EPOCH_S

    def change_rate(self, rate_hz: float) -> Iterator[Window | Piece]:
        """Samples at two rates cannot share a window, so the open epoch loses its start."""
        yield from self._release()
        self._set_rate(rate_hz)
        self._forget_samples()

    def flush(self) -> Iterator[Window | Piece]:
        """At the end of the input. A last epoch counts if only jitter makes it look short."""
        yield from self._release()
        if self.state.is_stamped and self.due_in_s < NEARLY_WHOLE_S:
            yield self._cut()

    def open_window(self) -> Window | None:
        """The open epoch so far."""
        state = self.state
        if len(state.times_s) - state.n_closed < 2:
            return None
        end_s = state.times_s.item(-1) + 1 / self.rate_hz
        return self._window(state.n_closed, state.epoch * EPOCH_S, end_s, interim=True)

    def take_overdue(self) -> list[tuple[Floats, Floats]]:
        """Samples, with their times, that came after their epoch was closed."""
        return [self._overdue.popleft() for _ in range(len(self._overdue))]

    def _release(self) -> Iterator[Window | Piece]:
        for timed in self._stamps.release():
            yield from self._take(*timed)

    def _next_cut_s(self) -> float:
        """The end of the next window: the epoch's, or an interim one's before that."""
        epoch = self.state.epoch
        end_s = (epoch + 1) * EPOCH_S
        if self._hop_s and epoch:
            hop_end_s = end_s - EPOCH_S + (self.state.n_hops + 1) * self._hop_s
            if hop_end_s < end_s - 1e-6:
                return hop_end_s
        return end_s

    def _take(self, samples: Floats, times_s: Floats) -> Iterator[Window | Piece]:
        state = self.state
        period_s = 1 / self.rate_hz
        while len(times_s):
            if not state.trusts_stamps:
                times_s = self._counted_on_s(len(times_s))

            # A window is complete with its last sample. It need not wait for the next one's first.
            edge_s = self._next_cut_s() - _ROUNDING * period_s
            is_closing = times_s >= edge_s - period_s
            last = int(is_closing.argmax())
            n_inside = len(times_s)
            if is_closing[last]:
                n_inside = last + int(times_s[last] < edge_s)

            # Samples whose epoch was already closed as a gap must not enter a later one.
            closed_s = max(
                state.epoch * EPOCH_S - JUMP_S, state.stamps.closed_s - _ROUNDING * period_s
            )
            is_overdue = times_s[:n_inside] < closed_s
            n_overdue = np.count_nonzero(is_overdue)
            n_open = len(state.times_s) - state.n_closed + n_inside - n_overdue
            if n_open > FASTEST_RATE * EPOCH_S * self.rate_hz:
                yield from self._count_instead()
                continue

            inside, inside_s = samples[:n_inside], times_s[:n_inside]
            if n_overdue:
                self._keep_overdue(inside[is_overdue], inside_s[is_overdue])
                inside, inside_s = inside[~is_overdue], inside_s[~is_overdue]
            self._store(len(state.times_s), inside, inside_s)
            if self._with_pieces and len(inside_s):
                yield from self._pieces(inside, inside_s)
            if is_closing[last]:
                yield self._cut()
            samples = samples[n_inside:]
            times_s = times_s[n_inside:]

    def _counted_on_s(self, n_samples: int) -> Floats:
        state = self.state
        first_s = state.epoch * EPOCH_S
        if len(state.times_s):
            first_s = state.times_s.item(-1) + 1 / self.rate_hz
        times_s = first_s + np.arange(n_samples) * (1 / self.rate_hz)
        state.stamps.last_s = times_s.item(-1)
        return times_s

    def _pieces(self, samples: Floats, times_s: Floats) -> Iterator[Piece]:
        outages = (times_s[1:] - times_s[:-1] > JUMP_S).nonzero()[0] + 1
        for first, end in pairwise([0, *outages.tolist(), len(times_s)]):
            yield Piece(samples[first:end], times_s[first:end], self.rate_hz)

    def _keep_overdue(self, samples: Floats, times_s: Floats) -> None:
        if self._warned_overdue_at != self.state.epoch:
            self._warned_overdue_at = self.state.epoch
            log.warning(
                "samples came too late to be staged: epoch %d is already closed",
                times_s[0] // EPOCH_S,
            )
        self._overdue.append((samples, times_s))

    def _count_instead(self) -> Iterator[Window | Piece]:
        log.warning(
            "the time stamps hardly advance; counting samples at %g Hz instead", self.rate_hz
        )
        self.state.trusts_stamps = False
        samples = self.state.samples[self.state.n_closed :].copy()
        self._forget_samples()
        yield from self._take(samples, np.zeros(len(samples)))

    def _cut(self) -> Window:
        state = self.state
        end_s = self._next_cut_s()
        start_s = end_s - EPOCH_S
        if end_s < (state.epoch + 1) * EPOCH_S:
            state.n_hops += 1
            is_inside = np.append(state.times_s >= start_s - _ROUNDING / self.rate_hz, True)
            return self._window(int(is_inside.argmax()), start_s, end_s, interim=True)

        window = self._window(state.n_closed, start_s, end_s, interim=False)
        kept = slice(state.n_closed, None) if self._hop_s else slice(0)
        self._store(0, state.samples[kept], state.times_s[kept])
        state.n_closed = len(state.times_s)
        state.epoch += 1
        state.n_hops = 0
        self._warn_if_off_rate(len(window.samples) / EPOCH_S)
        return window

    def _window(self, first: int, start_s: float, end_s: float, *, interim: bool) -> Window:
        state = self.state
        samples = state.samples[first:].copy()
        lost = None
        jitter_s = 0.0
        if state.is_stamped:
            samples, lost, jitter_s = open_holes(
                samples, state.times_s[first:], start_s, end_s, 1 / self.rate_hz
            )
        return Window(state.epoch, end_s, samples, lost, interim, self.rate_hz, jitter_s)

    def _warn_if_off_rate(self, true_rate_hz: float) -> None:
        """Once, at the second such epoch in a row. Slow channels have too few samples to tell."""
        if self._n_epochs_off_rate == 2 or self.rate_hz <= TRACE_HZ:
            return
        is_off = abs(true_rate_hz / self.rate_hz - 1) > _RATE_TOLERANCE
        self._n_epochs_off_rate = self._n_epochs_off_rate + 1 if is_off else 0
        if self._n_epochs_off_rate == 2:
            said = "samples arrive at %.1f Hz, not the declared %g Hz; following the time stamps"
            log.warning(said, true_rate_hz, self.rate_hz)
