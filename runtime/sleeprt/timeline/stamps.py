"""Turn a sender's stamps into seconds since the first sample, and repair jumps that are no loss."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.limits import JUMP_S, MAX_GAP_S
from sleeprt.base.state import check_shape

log = logging.getLogger(__name__)

CONFIRM_S = 0.5
LONGEST_BURST_S = 30.0
_ERRATIC_S = 600.0  # a longer step back makes the clock suspect for this long


@dataclass
class StampState:
    origin_s: float | None = None  # the stamp of time zero, on the sender's present clock
    last_s: float | None = None
    closed_s: float = 0.0  # epochs before this are closed, so a gap is measured from here
    back_at_s: float = -math.inf  # when the last long step back came
    held: tuple[Floats, Floats] | None = None  # samples and stamps, after a jump


class StampRepair:
    """Passes samples straight through until a stamp jumps, then holds about a second of them.

    What follows a jump shows what it was. Stamps that catch up were a late burst or a glitch. A
    lasting step forward is loss. A lasting step back, or one too long to be an outage, is a change
    of clock. So is a leap forward soon after a step back: such a clock jumps to and fro.
    """

    def __init__(self, rate_hz: float, state: StampState) -> None:
        if state.held:
            check_shape(state.held[1], len(state.held[0]))
        self.period_s = 1 / rate_hz
        self._state = state

    @property
    def next_s(self) -> float:
        last_s = self._state.last_s
        return 0.0 if last_s is None else last_s + self.period_s

    def push(
        self, samples: Floats, stamps: Floats, *, is_last: bool = False
    ) -> Iterator[tuple[Floats, Floats]]:
        """Yield samples with their times.

        The result does not depend on how the input is chunked.
        """
        state = self._state
        if state.held:
            samples = np.concatenate((state.held[0], samples))
            stamps = np.concatenate((state.held[1], stamps))
            state.held = None
        n_most = int(LONGEST_BURST_S / self.period_s) + 1
        while len(stamps):
            if state.origin_s is None and np.isfinite(stamps[0]):
                state.origin_s = float(stamps[0]) - self.next_s
            stamped_s = stamps[:n_most] - (np.nan if state.origin_s is None else state.origin_s)
            times_s = self._first_times_s(
                stamped_s, must_decide=is_last or len(stamped_s) == n_most
            )
            if times_s is None:
                state.held = (samples.copy(), stamps.copy())
                return
            state.last_s = float(times_s[-1])
            yield samples[: len(times_s)], times_s
            samples = samples[len(times_s) :]
            stamps = stamps[len(times_s) :]

    def release(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield what is held, because nothing more is coming for now."""
        if held := self._state.held:
            yield from self.push(held[0][:0], held[1][:0], is_last=True)

    def _first_times_s(self, stamped_s: Floats, *, must_decide: bool) -> Floats | None:
        """The times of the samples up to the next jump. None if more must come to tell."""
        steps_s = np.diff(stamped_s, prepend=self.next_s - self.period_s)
        is_steady = np.abs(steps_s - self.period_s) <= JUMP_S
        if is_steady.all():
            return stamped_s
        if is_steady[0]:
            return stamped_s[: is_steady.argmin()]
        if not np.isfinite(stamped_s[0]):
            n_unknown = int(np.isfinite(stamped_s).argmax()) or len(stamped_s)
            return self.next_s + np.arange(n_unknown) * self.period_s
        return self._after_jump(stamped_s, must_decide)

    def _after_jump(self, stamped_s: Floats, must_decide: bool) -> Floats | None:
        state = self._state
        # The jump is over once the stamps have advanced at about their usual pace again.
        n_confirm = max(2, round(CONFIRM_S / self.period_s))
        is_advancing = stamped_s[2 * n_confirm :] - stamped_s[n_confirm:-n_confirm] >= CONFIRM_S / 2
        if is_advancing.any():
            n_settled = 2 * n_confirm + int(is_advancing.argmax())
        elif must_decide:
            n_settled = len(stamped_s)
        else:
            return None

        # Delay only ever makes a stamp late, so the least lateness is the true step.
        gapless_s = self.next_s + np.arange(n_settled) * self.period_s
        shift_s = float(np.fmin.reduce((stamped_s[:n_settled] - gapless_s)[-n_confirm:]))
        if not np.isfinite(shift_s):
            return gapless_s
        silent_s = max(0.0, state.closed_s - self.next_s)
        is_erratic = self.next_s - state.back_at_s < _ERRATIC_S
        longest_outage_s = _ERRATIC_S if is_erratic else MAX_GAP_S
        if -JUMP_S <= shift_s <= silent_s + longest_outage_s:
            return gapless_s + shift_s

        assert state.origin_s is not None
        if abs(shift_s) > 5 and not is_erratic:
            log.warning(
                "the source's clock stepped by %+.1f s; carrying on from the last sample", shift_s
            )
        if shift_s < -_ERRATIC_S:
            state.back_at_s = self.next_s
        state.origin_s += shift_s - silent_s
        return gapless_s + silent_s
