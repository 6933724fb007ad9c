"""Map a stamp to this machine's clock, so that a cue can be timed."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

_KEPT_S = 30.0
_OUTRUN_S = 3.0
_SAME_CLOCK_S = 0.5


class _Arrival(NamedTuple):
    at_s: float
    first_age_s: float  # of its first stamp
    last_age_s: float


class Latency:
    """Treats the fastest recent packet as undelayed. Its true delay counts as part of the rig's."""

    def __init__(self, stamp_clock: Callable[[], float]) -> None:
        self._stamp_clock = stamp_clock
        self._arrivals: deque[_Arrival] = deque()

    def note(self, first_stamp_s: float, last_stamp_s: float) -> None:
        now_s = self._stamp_clock()
        self._arrivals.append(_Arrival(now_s, now_s - first_stamp_s, now_s - last_stamp_s))
        while self._arrivals[0].at_s < now_s - _KEPT_S:
            self._arrivals.popleft()

    def moment_of(self, stamp_s: float) -> float | None:
        """On `time.perf_counter`.

        None while the sender outruns the clock, as a fast replay does.
        """
        if not self._arrivals:
            return None
        least_age_s = min(arrival.last_age_s for arrival in self._arrivals)
        recent = (
            each for each in self._arrivals if each.at_s > self._arrivals[-1].at_s - _OUTRUN_S
        )
        if any(arrival.first_age_s > least_age_s + _OUTRUN_S for arrival in recent):
            return None
        # Stamps that are just behind this machine's clock share that clock, and need no offset.
        if not 0 <= least_age_s < _SAME_CLOCK_S:
            stamp_s += least_age_s
        return time.perf_counter() + (stamp_s - self._stamp_clock())
