"""The time that a file's known stages take up. Other rows are judged by how they lie in it."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise
from statistics import median_low

from sleeprt.hypnograms.rows import Row
from sleeprt.sleep.stages import EPOCH_S

_LONGEST_ROW_S = 60


def regular_step_s(onsets_s: Sequence[float]) -> float | None:
    """The rows' length if there is a row for every epoch, and not only for each change.

    The onsets are sorted.
    """
    steps_s = [later - earlier for earlier, later in pairwise(onsets_s) if later > earlier]
    usual_s = median_low(steps_s or [math.inf])
    usual_s = EPOCH_S if abs(usual_s - EPOCH_S) < 1 else round(usual_s, 6)
    n_usual = sum(abs(step_s - usual_s) < max(usual_s / EPOCH_S, 0.01) for step_s in steps_s)
    is_likely = usual_s == EPOCH_S or (0 < usual_s <= _LONGEST_ROW_S and len(steps_s) > 2)
    return usual_s if is_likely and n_usual > 0.9 * len(steps_s) else None


class Coverage:
    def __init__(self, stages: Sequence[Row]) -> None:
        ordered = sorted(stages, key=lambda row: row.onset_s)
        self._onsets_s = [row.onset_s for row in ordered]
        self._reach_s = list(accumulate((row.end_s for row in ordered), max))
        self._step_s = regular_step_s(self._onsets_s)
        self._row_s = self._step_s or EPOCH_S
        self._slack_s = self._row_s / EPOCH_S / 2
        self.has_durations = 2 * sum(row.duration_s > 0 for row in stages) > len(stages)

    def covers(self, at_s: float) -> bool:
        before = bisect_right(self._onsets_s, at_s)
        return before > 0 and at_s < self._reach_s[before - 1]

    def has_room_for(self, row: Row) -> bool:
        """Whether the row lies where a stage could: in step with the others, and in time that none
        of them takes.
        """
        if self.has_durations and not row.duration_s >= self._row_s - 2 * self._slack_s:
            return False
        last_s = max(row.end_s - self._slack_s, row.onset_s + self._slack_s)
        if self.covers(row.middle_s) or self._begins_within(row.onset_s - self._slack_s, last_s):
            return False
        is_in_step = self.is_in_step(row.onset_s) and self.is_in_step(row.end_s)
        if is_in_step or not self.has_durations:
            return is_in_step
        return self.covers(row.onset_s - self._slack_s) or self._begins_within(
            last_s, row.end_s + self._slack_s
        )

    def lacks_a_row_at(self, at_s: float) -> bool:
        """Whether a row is missing at this uncovered time.

        Only a file with a row for every epoch can lack one.
        """
        return self._step_s is not None and self._onsets_s[0] < at_s < self._onsets_s[-1]

    def is_in_step(self, at_s: float) -> bool:
        nearest_s = (
            self._onsets_s[max(bisect_right(self._onsets_s, at_s) - 1, 0)] if self._onsets_s else 0
        )
        return (at_s - nearest_s + self._slack_s) % self._row_s < 2 * self._slack_s

    def _begins_within(self, first_s: float, last_s: float) -> bool:
        return bisect_left(self._onsets_s, first_s) < bisect_left(self._onsets_s, last_s)
