"""Repair a table's times: strays, summer time, and rows that come again."""

import logging
from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.base.errors import InputError
from sleeprt.tables.times import DAY_S, HOUR_S, UNIX_EPOCH

log = logging.getLogger(__name__)

_CHANGE_HOURS = (1, 2, 3)  # those that summer time skips or repeats
_FAR_FROM_AN_END_S = 12 * HOUR_S
_LONGEST_OVERLAP_S = 600


def without_strays(seconds: Floats, name: str) -> Floats:
    """A stray is one time that lies far from both its neighbours, while they agree.

    If its date alone is wrong, or just one step fits between them, it is put right. Else it is NaN.
    """
    rows = np.flatnonzero(np.isfinite(seconds))
    if len(rows) < 5:
        return seconds
    steps_s = np.diff(seconds[rows])
    step_s = float(np.median(steps_s))
    usual_s = max(float(np.percentile(np.abs(steps_s), 75)), 0.1)

    # An end has one neighbour. Imagine the other where it would be if the end were in step.
    padded_s = np.concatenate(
        ([seconds[rows[1]] - 2 * step_s], seconds[rows], [seconds[rows[-2]] + 2 * step_s])
    )
    across_s = padded_s[2:] - padded_s[:-2]
    expected_s = padded_s[:-2] + across_s / 2
    errors_s = seconds[rows] - expected_s
    is_stray = np.abs(errors_s) > 10 * np.maximum(np.abs(across_s), usual_s)
    # A first row may well come early and a last one late, but not by half a day.
    direction = -1 if step_s < 0 else 1
    is_stray[0] &= not -_FAR_FROM_AN_END_S < direction * errors_s[0] < 0
    is_stray[-1] &= not 0 < direction * errors_s[-1] < _FAR_FROM_AN_END_S
    if not 0 < is_stray.sum() <= 3 + len(rows) / 100:  # more mean that the rows are in no order
        return seconds

    said = "%s: %d of its times lie far from their neighbours', the first in its row %d"
    log.warning(said, name, is_stray.sum(), rows[is_stray][0] + 1)
    off_by_s = errors_s - np.round(errors_s / DAY_S) * DAY_S
    has_wrong_date = np.abs(off_by_s) <= np.abs(across_s) / 2
    has_one_place = np.abs(across_s - 2 * step_s) <= 0.1 * abs(step_s)
    repaired_s = np.select(
        [has_wrong_date, has_one_place], [expected_s + off_by_s, expected_s], np.nan
    )
    repaired = seconds.copy()
    repaired[rows[is_stray]] = repaired_s[is_stray]
    return repaired


def without_summer_time(
    seconds: Floats, name: str, in_order: Mask | None = None, lasting_s: Floats | None = None
) -> Floats:
    """Wall times with no zone, kept on the first one's clock where summer time begins or ends.

    A change shows where the rows `in_order` repeat one hour of the night, or skip exactly that
    hour.
    """
    is_used = np.isfinite(seconds) if in_order is None else np.isfinite(seconds) & in_order
    rows = np.flatnonzero(is_used)
    steps_s = np.diff(seconds[rows])
    if np.count_nonzero(steps_s > 0) < 2:
        return seconds
    excess_s = steps_s - np.median(steps_s)
    if lasting_s is not None:  # a row's own duration may include the skipped hour
        own_s = lasting_s[rows[:-1]]
        is_unmet = (own_s > 0) & (np.abs(steps_s - own_s) > 2)
        excess_s = np.where(is_unmet, steps_s - own_s, excess_s)

    suspects = np.flatnonzero(np.abs(excess_s - HOUR_S) < 2).tolist()
    steps_back = np.flatnonzero(steps_s < -2).tolist()
    if len(steps_back) == 1:  # several are disorder
        suspects = steps_back + suspects
    for at in suspects:
        before_s, after_s = seconds[rows[at : at + 2]]
        is_back = after_s < before_s
        hour = after_s // HOUR_S if is_back else after_s // HOUR_S - 1
        change_s = (hour + 1) * HOUR_S if is_back else hour * HOUR_S
        if before_s > change_s or hour % 24 not in _CHANGE_HOURS:
            continue
        log.warning(
            "%s: its clock goes %s after %s, as summer time does",
            name,
            "back" if is_back else "forward",
            (UNIX_EPOCH + timedelta(seconds=int(before_s) % DAY_S)).time(),
        )
        follows = (np.arange(len(seconds)) > rows[at]) & (seconds >= hour * HOUR_S)
        is_later = follows | (seconds > (hour + 1) * HOUR_S)
        moved: Floats = seconds + is_later * (HOUR_S if is_back else -HOUR_S)
        return moved
    return seconds


def repeated_rows(seconds: Floats, signals: Sequence[Floats], name: str) -> Ints:
    """The rows that have come before, with the same time and the same values."""
    steps_s = np.diff(seconds)
    twins = np.flatnonzero(steps_s == 0)
    steps_back = np.flatnonzero(steps_s < 0)
    del steps_s

    def digests_of(rows: Ints) -> Ints:
        digests = np.zeros(len(rows), np.int64)
        for values in (seconds, *signals):
            digests = digests * 1_000_003 + values[rows].astype(float).view(np.int64)
        return digests

    # Where the rows of a packet share a stamp, two of them may be alike by chance.
    repeated = twins[:0]
    if all(np.array_equal(digests_of(rows), digests_of(rows + 1)) for rows in (twins[:99], twins)):
        repeated = twins + 1

    if 0 < len(steps_back) < len(seconds) / 20:  # more are jitter
        late_s = seconds[seconds < np.fmax.accumulate(seconds)]
        spans_s = np.concatenate((late_s, seconds[steps_back]))
        rows = np.flatnonzero(np.isin(seconds, spans_s))
        _, firsts, places = np.unique(digests_of(rows), return_index=True, return_inverse=True)
        passes = np.searchsorted(steps_back, rows)
        seen = rows[passes[firsts[places]] < passes]
        # Nearly every late row must match. Those of an hour that summer time repeats do not.
        if len(seen) > 0.9 * len(late_s):
            repeated = np.union1d(repeated, seen)
    if len(repeated):
        log.warning("%s: %d rows come again; each is used once", name, len(repeated))
    return repeated


def refuse_two_passes(seconds: Floats, name: str) -> None:
    """Other values at the same times are another person's, or another night's."""
    seconds = seconds[np.isfinite(seconds)]
    steps_s = np.diff(seconds)
    steps_back = np.flatnonzero(steps_s < -_LONGEST_OVERLAP_S)
    if not 0 < len(steps_back) <= len(steps_s) / 20:
        return
    earlier_s, later_s = np.split(seconds, steps_back[:1] + 1)
    overlap_s = min(earlier_s.max(), later_s.max()) - max(earlier_s.min(), later_s.min())
    later_rows = (later_s >= earlier_s.min()) & (later_s <= earlier_s.max())
    if overlap_s > _LONGEST_OVERLAP_S and later_rows.mean() > 0.5:
        raise InputError(
            f"{name} goes over the same {overlap_s / 60:.0f} minutes twice, with other values, "
            f"from its row {len(earlier_s) + 1} on. If it holds two people or two recordings, "
            "save each as a file of its own."
        )
