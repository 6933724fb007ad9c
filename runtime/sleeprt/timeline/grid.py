"""Cut channels of one rate into windows on the 30 s grid."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.base.limits import TRACE_HZ
from sleeprt.base.stages import EPOCH_S
from sleeprt.base.state import State, shaped
from sleeprt.timeline.buffer import RollingBuffer
from sleeprt.timeline.holes import open_holes
from sleeprt.timeline.stamps import JUMP_S, StampRepair

log = logging.getLogger(__name__)

FASTEST_RATE = 4.5  # times the declared rate; stamps that imply more are ignored
_RATE_TOLERANCE = 0.015
NEARLY_WHOLE_S = 0.25
_MOST_OVERDUE_PIECES = 2000
_ROUNDING = 0.0137  # periods: above a Unix stamp's float error, and odd so that no sample falls on it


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


class Timeline:
    """Boundaries follow the time stamps where there are any, and the sample count otherwise."""

    def __init__(
        self,
        rate_hz: float,
        n_channels: int,
        *,
        hop_s: float | None = None,
        first_epoch: int = 0,
        origin_s: float | None = None,
        with_pieces: bool = False,
    ) -> None:
        self._with_pieces = with_pieces
        self.epoch = first_epoch
        self._n_channels = n_channels
        self._hop_s = hop_s
        self._stamps = StampRepair(rate_hz, origin_s)
        self._stamps.closed_s = first_epoch * EPOCH_S
        self._overdue: deque[tuple[Floats, Floats]] = deque(maxlen=_MOST_OVERDUE_PIECES)
        self._warned_overdue_at = -1
        self._stamped = False
        self._trust_stamps = True
        self._counted = 0
        self._hops = 0
        self._epochs_off_rate = 0
        self._start_afresh(rate_hz)

    def _start_afresh(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self._stamps.period_s = 1 / rate_hz
        # Room for the open epoch, and for the one before it, which interim windows reach into.
        self._buffer = RollingBuffer(math.ceil(2 * FASTEST_RATE * EPOCH_S * rate_hz), self._n_channels)
        self._n_closed = 0

    @property
    def origin_s(self) -> float | None:
        """Time zero on the sender's clock."""
        return self._stamps.origin_s

    @property
    def next_s(self) -> float:
        """The time of the next sample, if none is lost."""
        return self._stamps.next_s

    @property
    def due_in_s(self) -> float:
        """How much more signal completes the next window."""
        return self._next_cut()[0] - self._stamps.next_s

    @property
    def safe_to_buffer_s(self) -> float:
        """How much signal can be buffered without delaying a window. Zero during an unresolved stamp jump."""
        return 0.0 if self._stamps.is_holding else self.due_in_s

    def push(self, samples: Floats, stamps: Floats | None = None) -> Iterator[Window | Piece]:
        if stamps is not None and self._trust_stamps:
            self._stamped = True
            for timed in self._stamps.push(samples, stamps):
                yield from self._take(*timed)
            return
        yield from self._release()
        while len(samples):
            piece = samples[: math.ceil(EPOCH_S * self.rate_hz)]
            samples = samples[len(piece) :]
            if self._stamped:
                times = self._stamps.next_s + np.arange(len(piece)) / self.rate_hz
            else:
                times = np.arange(self._counted, self._counted + len(piece), dtype=float) / self.rate_hz
                self._counted += len(piece)
            self._stamps.last_s = float(times[-1])
            yield from self._take(piece, times)

    def advance(self, stamp_s: float) -> Iterator[Window | Piece]:
        """Close the windows that end by this stamp, though their samples have not come."""
        yield from self._release()
        if self.origin_s is not None:
            self._stamped = True
            while self._next_cut()[0] <= stamp_s - self.origin_s + 1e-6:
                yield self._cut()
            self._stamps.closed_s = self.epoch * EPOCH_S

    def change_rate(self, rate_hz: float) -> Iterator[Window | Piece]:
        """Samples at two rates cannot share a window, so the open epoch loses its start."""
        yield from self._release()
        self._start_afresh(rate_hz)

    def flush(self) -> Iterator[Window | Piece]:
        """At the end of the input. A last epoch counts if only jitter makes it look short."""
        yield from self._release()
        if self._stamped and self.due_in_s < NEARLY_WHOLE_S:
            yield self._cut()

    def open_window(self) -> Window | None:
        """The open epoch so far."""
        if len(self._buffer) - self._n_closed < 2:
            return None
        end_s = float(self._buffer.times[-1]) + 1 / self.rate_hz
        return self._window(self._n_closed, self.epoch * EPOCH_S, end_s, interim=True)

    def _release(self) -> Iterator[Window | Piece]:
        for timed in self._stamps.release():
            yield from self._take(*timed)

    def _next_cut(self) -> tuple[float, bool]:
        end_s = (self.epoch + 1) * EPOCH_S
        if self._hop_s and self.epoch:
            hop_end_s = end_s - EPOCH_S + (self._hops + 1) * self._hop_s
            if hop_end_s < end_s - 1e-6:
                return hop_end_s, True
        return end_s, False

    def _take(self, samples: Floats, times: Floats) -> Iterator[Window | Piece]:
        period_s = 1 / self.rate_hz
        while len(times):
            if not self._trust_stamps:
                start_s = self._buffer.times[-1] + period_s if len(self._buffer) else self.epoch * EPOCH_S
                times = start_s + np.arange(len(times)) * period_s
                self._stamps.last_s = float(times[-1])
            edge_s = self._next_cut()[0] - _ROUNDING * period_s
            closing = times >= edge_s - period_s
            at = int(closing.argmax())
            n_inside = (at + int(times[at] < edge_s)) if closing[at] else len(times)
            # Samples whose epoch was already closed as a gap must not enter a later one.
            overdue = times[:n_inside] < max(
                self.epoch * EPOCH_S - JUMP_S, self._stamps.closed_s - _ROUNDING * period_s
            )
            any_overdue = np.count_nonzero(overdue)
            kept = np.flatnonzero(~overdue) if any_overdue else slice(n_inside)
            if len(self._buffer) - self._n_closed + len(times[kept]) > FASTEST_RATE * EPOCH_S * self.rate_hz:
                yield from self._count_instead()
                continue
            if any_overdue:
                self._pass_on_overdue(samples[:n_inside][overdue], times[:n_inside][overdue])
            self._buffer.append(samples[kept], times[kept])
            if self._with_pieces:
                yield from self._pieces(samples[kept], times[kept])
            if closing[at]:
                yield self._cut()
            samples, times = samples[n_inside:], times[n_inside:]

    def _pieces(self, samples: Floats, times: Floats) -> Iterator[Piece]:
        """Split at outages."""
        if len(times):
            outages = (times[1:] - times[:-1] > JUMP_S).nonzero()[0] + 1
            for first, end in pairwise([0, *outages.tolist(), len(times)]):
                yield Piece(samples[first:end], times[first:end], self.rate_hz)

    def _pass_on_overdue(self, samples: Floats, times: Floats) -> None:
        if self._warned_overdue_at != self.epoch:
            self._warned_overdue_at = self.epoch
            log.warning("samples came too late to be staged: epoch %d is already closed", times[0] // EPOCH_S)
        self._overdue.append((samples, times))

    def take_overdue(self) -> list[tuple[Floats, Floats]]:
        """Samples, with their times, that came after their epoch was closed."""
        return [self._overdue.popleft() for _ in range(len(self._overdue))]

    def _count_instead(self) -> Iterator[Window | Piece]:
        log.warning("the time stamps hardly advance; counting samples at %g Hz instead", self.rate_hz)
        self._trust_stamps = False
        samples = self._buffer.samples[self._n_closed :].copy()
        self._start_afresh(self.rate_hz)
        yield from self._take(samples, np.zeros(len(samples)))

    def _cut(self) -> Window:
        end_s, interim = self._next_cut()
        start_s = end_s - EPOCH_S
        if interim:
            self._hops += 1
            inside = self._buffer.times >= start_s - _ROUNDING / self.rate_hz
            return self._window(int(inside.argmax()) if inside.any() else len(inside), start_s, end_s, True)
        window = self._window(self._n_closed, start_s, end_s, interim=False)
        self._buffer.drop(self._n_closed if self._hop_s else len(self._buffer))
        self._n_closed = len(self._buffer)
        self.epoch += 1
        self._hops = 0
        self._watch_rate(len(window.samples) / EPOCH_S)
        return window

    def _window(self, first: int, start_s: float, end_s: float, interim: bool) -> Window:
        samples, lost, jitter_s = self._buffer.samples[first:].copy(), None, 0.0
        if self._stamped:
            samples, lost, jitter_s = open_holes(samples, self._buffer.times[first:], start_s, end_s, 1 / self.rate_hz)
        return Window(self.epoch, end_s, samples, lost, interim, self.rate_hz, jitter_s)

    def _watch_rate(self, true_rate_hz: float) -> None:
        if self._epochs_off_rate < 2 and self.rate_hz > TRACE_HZ:  # slower channels have too few samples
            far_off = abs(true_rate_hz / self.rate_hz - 1) > _RATE_TOLERANCE
            self._epochs_off_rate = self._epochs_off_rate + 1 if far_off else 0
            if self._epochs_off_rate == 2:
                log.warning(
                    "samples arrive at %.1f Hz, not the declared %g Hz; following the time stamps",
                    true_rate_hz,
                    self.rate_hz,
                )

    def snapshot(self) -> State:
        return {
            "epoch": self.epoch,
            "hops": self._hops,
            "counted": self._counted,
            "stamped": self._stamped,
            "trust_stamps": self._trust_stamps,
            "samples": self._buffer.samples,
            "times_s": self._buffer.times,
            "n_closed": self._n_closed,
            "stamps": self._stamps.snapshot(),
        }

    def restore(self, state: State, table_of: Callable[[Floats], Floats]) -> None:
        """`table_of` gives stored samples the columns of this timeline."""
        self.epoch, self._hops, self._counted = int(state["epoch"]), int(state["hops"]), int(state["counted"])
        self._stamped, self._trust_stamps = bool(state["stamped"]), bool(state["trust_stamps"])
        self._buffer.append(table_of(state["samples"]), shaped(state["times_s"], len(state["samples"])))
        self._n_closed = int(state["n_closed"])
        self._stamps.restore(state["stamps"], table_of)
        # With a clock far ahead of the epoch, the next sample would close any number of epochs.
        clocks_s = (self.next_s, self._stamps.closed_s, 0 if self._stamped else self._counted / self.rate_hz)
        is_in_step = all(clock_s <= (self.epoch + 2) * EPOCH_S for clock_s in clocks_s)
        if not (is_in_step and self._hops >= 0 and 0 <= self._n_closed <= len(self._buffer)):
            raise ValueError("the timeline's clock and counts disagree")
