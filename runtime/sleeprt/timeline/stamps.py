"""Turn a sender's time stamps into seconds since the first sample, mending the jumps that are not loss."""

import logging
from collections.abc import Callable, Iterator

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.limits import MAX_GAP_S
from sleeprt.base.state import State, optional, shaped

log = logging.getLogger(__name__)

JUMP_S = 0.75
CONFIRM_S = 0.5
LONGEST_BURST_S = 30.0
_ERRATIC_S = 600.0  # a longer step back makes the clock suspect for this long


class StampRepair:
    """Passes samples straight through until a stamp jumps, then holds about a second of them.

    What follows a jump shows what it was. Stamps that catch up were a late burst or a glitch. A lasting
    step forward is loss. A lasting step back, or one too long to be an outage, is a change of clock.
    So is a leap forward soon after a step back: such a clock jumps to and fro.
    """

    def __init__(self, rate_hz: float, origin_s: float | None = None) -> None:
        self.period_s = 1 / rate_hz
        self.origin_s = origin_s  # the stamp of time zero, on the sender's present clock
        self.last_s: float | None = None
        self.closed_s = 0.0  # epochs before this are closed, so a gap is measured from here
        self._back_at_s = -np.inf  # when the last long step back came
        self._held: tuple[Floats, Floats] | None = None

    def push(self, samples: Floats, stamps: Floats, *, last: bool = False) -> Iterator[tuple[Floats, Floats]]:
        """Yield samples with their times. The result does not depend on how the input is chunked."""
        if self._held is not None:
            samples = np.concatenate((self._held[0], samples))
            stamps = np.concatenate((self._held[1], stamps))
            self._held = None
        span = int(LONGEST_BURST_S / self.period_s) + 1
        while len(stamps):
            if self.origin_s is None and np.isfinite(stamps[0]):
                self.origin_s = float(stamps[0]) - self.next_s
            times = stamps[:span] - (np.nan if self.origin_s is None else self.origin_s)
            steady = np.abs(np.diff(times, prepend=self.next_s - self.period_s) - self.period_s) <= JUMP_S
            if steady[0]:
                times = times if steady.all() else times[: steady.argmin()]
            elif not np.isfinite(times[0]):
                n_unknown = int(np.isfinite(times).argmax()) or len(times)
                times = self.next_s + np.arange(n_unknown) * self.period_s
            elif (settled := self._settle(times, give_up=last or len(times) == span)) is not None:
                times = settled
            else:
                self._held = samples.copy(), stamps.copy()
                return
            self.last_s = float(times[-1])
            yield samples[: len(times)], times
            samples, stamps = samples[len(times) :], stamps[len(times) :]

    def release(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield what is held, because nothing more is coming for now."""
        if self._held is not None:
            yield from self.push(self._held[0][:0], self._held[1][:0], last=True)

    @property
    def is_holding(self) -> bool:
        return self._held is not None

    @property
    def next_s(self) -> float:
        return 0.0 if self.last_s is None else self.last_s + self.period_s

    def _settle(self, times: Floats, *, give_up: bool) -> Floats | None:
        n_confirm = max(2, round(CONFIRM_S / self.period_s))
        advancing = times[2 * n_confirm :] - times[n_confirm:-n_confirm] >= CONFIRM_S / 2
        if advancing.any():
            n_settled = 2 * n_confirm + int(advancing.argmax())
        elif give_up:
            n_settled = len(times)
        else:
            return None
        gapless_s = self.next_s + np.arange(n_settled) * self.period_s
        lateness = (times[:n_settled] - gapless_s)[-n_confirm:]
        shift_s = float(np.fmin.reduce(lateness))
        if not np.isfinite(shift_s):
            return gapless_s
        silent_s = max(0.0, self.closed_s - self.next_s)
        is_erratic = self.next_s - self._back_at_s < _ERRATIC_S
        longest_s = _ERRATIC_S if is_erratic else MAX_GAP_S
        if not -JUMP_S <= shift_s <= silent_s + longest_s:
            assert self.origin_s is not None
            if abs(shift_s) > 5 and not is_erratic:
                log.warning("the source's clock stepped by %+.1f s; carrying on from the last sample", shift_s)
            if shift_s < -_ERRATIC_S:
                self._back_at_s = self.next_s
            self.origin_s += shift_s - silent_s
            return gapless_s + silent_s
        return gapless_s + shift_s

    def snapshot(self) -> State:
        times = {"origin_s": self.origin_s, "last_s": self.last_s, "closed_s": self.closed_s}
        return {**times, "back_at_s": self._back_at_s, "held": self._held}

    def restore(self, state: State, table_of: Callable[[Floats], Floats]) -> None:
        self.origin_s, self.last_s = optional(float, state["origin_s"]), optional(float, state["last_s"])
        self.closed_s, self._back_at_s = float(state["closed_s"]), float(state["back_at_s"])
        self._held = optional(lambda held: (table_of(held[0]), shaped(held[1], len(held[0]))), state["held"])
