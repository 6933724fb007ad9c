"""Keep a sender's stamps on the night's clock across outages, reboots and restarts of our own."""

import logging
import time
from dataclasses import dataclass

from sleeprt.base.limits import MAX_GAP_S

log = logging.getLogger(__name__)

SLACK_S = 5.0


@dataclass
class LinkClock:
    """Stamps are trusted while they agree with this host's elapsed time.

    Otherwise they are offset to match.
    """

    offset_s: float = 0.0  # added to the sender's stamps
    last_stamp_s: float | None = None  # with the offset
    last_arrival_s: float = 0.0  # on this host's clock
    behind_s: float = 0.0  # how much backlog is still to come
    signal_s: float = 0.0  # signal received
    flowing_s: float = 0.0  # time taken to receive it

    @property
    def is_fast(self) -> bool:
        return self.signal_s > 1.5 * self.flowing_s + SLACK_S

    def expected_s(self, now_s: float) -> float | None:
        return (
            None
            if self.last_stamp_s is None
            else self.last_stamp_s + max(0.0, now_s - self.last_arrival_s)
        )

    def arrive(
        self, first_s: float, last_s: float, span_s: float, now_s: float, *, new_link: bool
    ) -> None:
        """Note a chunk, given its first and last stamps and its length, and move the offset if need
        be.
        """
        expected_s = self.expected_s(now_s)
        if expected_s is not None and self.last_stamp_s is not None:
            silent_s = expected_s - self.last_stamp_s
            step_s = first_s + self.offset_s - self.last_stamp_s
            latest_s = MAX_GAP_S if self.is_fast else (self.behind_s + silent_s) * 1.01 + SLACK_S
            # On the same link, old stamps are a backlog. A new link has none, so they are a new
            # clock.
            earliest_s = (
                silent_s * 0.99 - span_s - SLACK_S if new_link and not self.is_fast else 0.0
            )
            was_away = new_link or silent_s > 1.0
            too_early = was_away and step_s < max(earliest_s, 0.0) - 0.5
            too_late = step_s > latest_s and (was_away or self.flowing_s > SLACK_S)
            if too_early or too_late:
                correction_s = max(silent_s - (0 if self.is_fast else span_s), 0.0) - step_s
                self.offset_s += correction_s
                if abs(correction_s) > SLACK_S:
                    log.warning(
                        "the sender's clock changed by %+.0f s; following this machine's clock",
                        -correction_s,
                    )
            gained_s = last_s + self.offset_s - self.last_stamp_s
            self.behind_s = max(0.0, self.behind_s + 0.99 * silent_s - max(gained_s, span_s))
            self.flowing_s += 0.0 if new_link else silent_s
        self.signal_s += span_s
        self.last_stamp_s, self.last_arrival_s = last_s + self.offset_s, now_s


@dataclass(frozen=True)
class SavedClock:
    """Where a live night stood, for a restart. `last_arrival_s` is Unix time here."""

    link: LinkClock
    origin_s: float
    start: str

    def seconds_since(self, at_s: float) -> float:
        """How long ago the night was `at_s` old. A moment before its last sample counts as that."""
        last_sample_s = (self.link.last_stamp_s or 0.0) - self.origin_s
        return time.time() - self.link.last_arrival_s - max(0.0, at_s - last_sample_s)
