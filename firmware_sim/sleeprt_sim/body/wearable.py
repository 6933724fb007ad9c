"""What a ring, watch or strap makes of heartbeats and movement."""

from collections.abc import Mapping

import numpy as np

from sleeprt.base import Floats
from sleeprt.sleep import EPOCH_S
from sleeprt.sources import ArraySource, Channel, resample_rows
from sleeprt_sim.body.course import Course

Series = tuple[Floats, Floats]  # times in seconds, and values


def beat_intervals(beat_s: Floats) -> Series:
    """In milliseconds, each at the beat that ends it."""
    return beat_s[1:], 1000 * np.diff(beat_s)


def heart_rate(beat_s: Floats, every_s: float, over_s: float) -> Series:
    """In whole beats a minute."""
    times_s, count = np.arange(beat_s[0] + over_s, beat_s[-1], every_s), np.arange(len(beat_s))
    n_beats = np.interp(times_s, beat_s, count) - np.interp(times_s - over_s, beat_s, count)
    return times_s, np.rint(60 * n_beats / over_s)


def activity_counts(rng: np.random.Generator, course: Course) -> Series:
    """One count for each epoch. A wrist misses some of the body's movements."""
    moved_s = course.moving.reshape(-1, int(EPOCH_S)).sum(axis=1)
    counts = (
        moved_s
        * rng.lognormal(4, 1, len(moved_s))
        * (rng.random(len(moved_s)) < rng.uniform(0.4, 0.9))
    )
    return EPOCH_S * np.arange(len(counts)), np.rint(counts)


def as_table(series: Mapping[str, Series]) -> Series:
    """A row for each time, and a column for each series: NaN where that has no value."""
    times_s = np.unique(np.concatenate([times_s for times_s, _ in series.values()]))
    table = np.full((len(times_s), len(series)), np.nan)
    for column, (own_s, values) in zip(table.T, series.values(), strict=True):
        column[times_s.searchsorted(own_s)] = values
    return times_s, table


def wearable_source(series: Mapping[str, Series], n_epochs: int) -> ArraySource:
    """Series by their column's title, as the runtime reads a table of them."""
    times_s, table = as_table(series)
    ahead_s = EPOCH_S * n_epochs - times_s[-1]
    return ArraySource(
        "a wearable",
        *resample_rows([Channel(label, 0) for label in series], table, times_s, ahead_s),
    )
