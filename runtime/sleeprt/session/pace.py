"""Where a night is on this machine's clock."""

import time

from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.source import Source
from sleeprt.staging.pipeline import Pipeline

_LATE_S = 2.0  # a paced replay that is further behind has been stalled


class Pace:
    """A live source sets its own pace. A file goes at `speed`, or as fast as it can."""

    def __init__(self, source: Source, pipeline: Pipeline, speed: float | None) -> None:
        self._source = source
        self._pipeline = pipeline
        self._speed = speed
        self.reached_s = 0.0  # by the steps so far
        self.begin(0.0)

    def begin(self, from_s: float) -> None:
        """A resumed replay runs up to `from_s` at once."""
        self._from_s = from_s
        self._began_s = time.perf_counter()

    def now_s(self) -> float:
        """The present, counted from the first sample."""
        if isinstance(self._source, LiveSource):
            stamp_s = self._source.present_stamp_s()
            origin_s = self._pipeline.origin_s
            return 0.0 if stamp_s is None or origin_s is None else stamp_s - origin_s
        if not self._speed:
            return self.reached_s
        return self._from_s + (time.perf_counter() - self._began_s) * self._speed

    def moment_of(self, at_s: float) -> float | None:
        """On `time.perf_counter`. None unless the night goes in real time."""
        if isinstance(self._source, LiveSource):
            return self._source.moment_of(at_s + (self._pipeline.origin_s or 0.0))
        if self._speed != 1 or at_s <= self._from_s:
            return None
        return self._began_s + at_s - self._from_s

    def wait_s(self, at_s: float) -> float:
        """How long until a paced replay reaches this.

        After a stall, it does not rush to catch up.
        """
        if not self._speed:
            return 0.0
        wait_s = (at_s - self.now_s()) / self._speed
        if at_s > self._from_s and wait_s < -_LATE_S:
            self._began_s -= wait_s
        return wait_s
