"""Map a stamp to this machine's clock, so that a cue can be timed."""

from collections import deque

_KEPT_S = 30.0
_OUTRUN_S = 3.0


class Latency:
    """Treats the fastest recent packet as undelayed. Its true delay counts as part of the rig's."""

    def __init__(self) -> None:
        self._arrivals: deque[tuple[float, float, float]] = deque()  # when, and the age of its first and last stamp

    def note(self, now_s: float, first_stamp_s: float, last_stamp_s: float) -> None:
        self._arrivals.append((now_s, now_s - first_stamp_s, now_s - last_stamp_s))
        while self._arrivals[0][0] < now_s - _KEPT_S:
            self._arrivals.popleft()

    def moment_of(self, stamp_s: float) -> float | None:
        """None while the sender outruns the clock, as a fast replay does."""
        if not self._arrivals:
            return None
        now_s, least_s = self._arrivals[-1][0], min(age_s for _, _, age_s in self._arrivals)
        if any(age_s > least_s + _OUTRUN_S for at_s, age_s, _ in self._arrivals if at_s > now_s - _OUTRUN_S):
            return None
        # Stamps that are just behind this machine's clock share that clock, and need no offset.
        return stamp_s + (0.0 if 0 <= least_s < 0.5 else least_s)
