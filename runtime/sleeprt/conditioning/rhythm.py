"""Correct an epoch's beat intervals, and check that its rhythm can be staged."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sleeprt.base.arrays import Floats
from sleeprt.base.limits import TRACE_HZ
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sleep.verdicts import OK, Fault, Verdict

N_SAMPLES = round(EPOCH_S * TRACE_HZ)
SHORTEST_S, LONGEST_S = 0.27, 2.2
FEWEST_SAMPLES = round(12 * TRACE_HZ)
ODD_RATIO = 1.28  # to the median of the intervals around it
AROUND = 10  # samples on each side
DEGRADED_ODD_SHARE = 0.05
EPOCHS_JUDGED = 5
# The median relative change from beat to beat, divided by the interval in seconds: a slow heart
# varies more by nature.
IRREGULAR_CHANGE = 0.15
PACED_SPREAD = 0.003  # the mean relative deviation from the median
# The relative range of the judged epochs' mean intervals, in which sensor jitter averages out.
PACED_RANGE = 0.005
_GRID_S = np.arange(N_SAMPLES) / TRACE_HZ


def trace_of(beats_s: Floats) -> Floats:
    """Each sample holds the last whole interval, as `sources.intake.uneven` does.

    The epoch begins at time zero.
    """
    lengths_s = np.concatenate(([np.nan, np.nan], np.diff(beats_s)))
    lasts = beats_s.searchsorted(_GRID_S, "right")
    is_stale = _GRID_S - np.concatenate(([0.0], beats_s))[lasts] > LONGEST_S
    return np.where(is_stale, np.nan, lengths_s[lasts])


def unevenness(intervals_s: Floats) -> tuple[float, float]:
    """The figures for `IRREGULAR_CHANGE` and `PACED_SPREAD`, from intervals that are all known."""
    middle_s, changes = _median(intervals_s), np.abs(intervals_s[1:] / intervals_s[:-1] - 1)
    changes = changes[changes > 0]
    return _median(changes) / middle_s if len(changes) else 0.0, np.abs(
        intervals_s / middle_s - 1
    ).mean().item()


def of_recent(recent: Floats) -> Verdict | None:
    """Detect an irregular or paced rhythm.

    Each epoch has a row: its `unevenness` and its mean corrected interval.
    """
    changes, spreads, means_s = recent.T
    if len(recent) > 1 and _median(changes) > IRREGULAR_CHANGE:
        return Verdict("unusable", Fault.IRREGULAR)
    is_fixed = len(recent) == EPOCHS_JUDGED and means_s.max() < (1 + PACED_RANGE) * means_s.min()
    return Verdict("unusable", Fault.PACED) if is_fixed or _median(spreads) < PACED_SPREAD else None


def corrected(intervals_s: Floats) -> tuple[Floats, Verdict]:
    """Replace the intervals of missed, extra or early beats by the local median.

    No interval may be NaN.
    """
    padded = np.concatenate(
        (intervals_s[AROUND:0:-1], intervals_s, intervals_s[-2 : -AROUND - 2 : -1])
    )
    usual_s = np.sort(sliding_window_view(padded, 2 * AROUND + 1))[:, AROUND]
    is_odd = (intervals_s > ODD_RATIO * usual_s) | (intervals_s * ODD_RATIO < usual_s)
    is_many = np.count_nonzero(is_odd) > DEGRADED_ODD_SHARE * len(is_odd)
    return np.where(is_odd, usual_s, intervals_s), Verdict(
        "degraded", Fault.ODD_BEATS
    ) if is_many else OK


def _median(values: Floats) -> float:
    """For an even count, the lower of the middle two."""
    return np.sort(values).item((len(values) - 1) // 2)
