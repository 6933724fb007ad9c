"""Which columns of a table of stages hold onsets, ends and durations."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.tables.clock import best_clock, refuse_unread_times, unread_times
from sleeprt.tables.column import Column
from sleeprt.tables.header import Kind
from sleeprt.tables.table import Table
from sleeprt.tables.titles import DURATION_TITLE, END_TITLE, EPOCH_TITLE, TIME_TITLE

_BARE_UNIT = re.compile(r"(n |number of )?(s|secs?|seconds|mins?|minutes|epochs)")
_BARE_TIME = re.compile(r"(onset|start|stop|end|duration|(start|stop|end) ?time)( ?[(\[].*)?")


@dataclass(frozen=True)
class TimeColumns:
    onset: Column | None
    duration: Column | None
    end: Column | None
    untitled: Column | None  # the next after the onsets, which may hold durations or ends


def counts_epochs(column: Column) -> bool:
    """Whether a column holds epoch numbers.

    `Start Epoch` does, but `epoch_start` may hold seconds.
    """
    if column.kind is not Kind.NUMBER:
        return False
    steps = np.diff(np.unique(column.values[np.abs(column.values) < 1e9]))
    words = column.words
    if EPOCH_TITLE.fullmatch(words) or words.endswith("epoch"):
        return len(steps) < 3 or bool((steps != EPOCH_S).any())
    if "epoch" in words and "time" not in words and not column.time_unit and not (steps % 1).any():
        return math.gcd(*map(int, steps)) < 5
    return not column.title and len(steps) > 0 and bool(np.median(steps) == 1)


def find_time_columns(table: Table, stages: Column, scored: Sequence[int]) -> TimeColumns:
    """Judged by the `scored` rows alone, since the cells of other events may hold anything."""
    rows = scored[:500]
    columns = [column.only(rows) for column in table.columns if column is not stages]
    timed = [c for c in columns if c.kind in (Kind.NUMBER, Kind.TIME) and "sample" not in c.words]

    durations = [column for column in timed if DURATION_TITLE.search(column.words)]
    durations += [column for column in timed if _holds_bare_lengths(column)]
    duration = next(iter(durations), None)
    ends = [c for c in timed if c is not duration and END_TITLE.search(c.words)]
    starts = [c for c in timed if c is not duration and c not in ends]
    onset = _onset_among(starts, stages.only(rows).cells)

    untitled = None
    if onset:
        ends = [end for end in ends if _may_end(end, onset)]
        untitled = next((c for c in starts if c.at > onset.at and not c.title), None)
    found = (onset, duration, next(iter(ends), None), untitled)
    _refuse_unused_times([c for c in columns if c not in (onset, duration, *ends)], *found[:3])
    return TimeColumns(*(column and table.columns[column.at] for column in found))


def _holds_bare_lengths(column: Column) -> bool:
    """Under a title such as `Seconds`, onsets would rise."""
    n_falls = np.count_nonzero(np.diff(column.values) <= 0)
    return bool(_BARE_UNIT.fullmatch(column.words) and 4 * n_falls >= len(column.cells))


def _onset_among(starts: Sequence[Column], labels: Sequence[str]) -> Column | None:
    written = [column for column in starts if column.kind is Kind.TIME]
    titled = [c for c in starts if c.kind is Kind.NUMBER and TIME_TITLE.search(c.words)]
    if written:  # then `Start Epoch` is not needed
        titled = [column for column in titled if "epo" not in column.words]
    if clock := best_clock(titled + written):
        return clock
    counters = [column for column in starts if EPOCH_TITLE.fullmatch(column.words)]
    counters += [c for c in starts if not c.title and _may_be_times(c.values, labels)]
    return next(iter(counters), None)


def _may_end(end: Column, onset: Column) -> bool:
    if end.kind is not onset.kind and not end.cells[0].startswith("+"):
        return False
    return counts_epochs(end) or not counts_epochs(onset) or bool(_BARE_TIME.fullmatch(end.words))


def _may_be_times(values: Floats, labels: Sequence[str]) -> bool:
    """Onsets run one way, and lengths belong to bouts or are round.

    Flags and measures are neither.
    """
    if runs_one_way(values):
        return True
    is_bouts = 2 * sum(label != following for label, following in pairwise(labels)) >= len(labels)
    return not (values < 1).any() and (is_bouts or not np.nansum(values % 10))


def runs_one_way(values: Floats) -> bool:
    n_steps = np.isfinite(values).sum() - 1
    return bool(abs(np.nansum(np.sign(np.diff(values)))) >= 0.8 * n_steps)


def _refuse_unused_times(
    unused: Sequence[Column], onset: Column | None, duration: Column | None, end: Column | None
) -> None:
    """What may hold times must not be passed over, or each row would count for an epoch."""
    for column in unused:
        if not re.search(r"\d", "".join(column.cells)):
            continue
        is_needed = not onset or not (duration or end or TIME_TITLE.match(column.words))
        if is_needed and _BARE_TIME.fullmatch(column.words):
            raise unread_times(column)
        if not (onset or end) and column.kind is Kind.NUMBER and _rises(column):
            raise unread_times(column)
    if not (onset or end):
        refuse_unread_times(unused)


def _rises(column: Column) -> bool:
    """Other than by counting the rows from the start."""
    steps = set(np.diff(column.values).tolist())
    are_samples = "sample" in column.words
    is_even_from_start = len(steps) == 1 and column.values[0] in (0, 1, *steps)
    if is_even_from_start and (are_samples or steps <= {1, EPOCH_S}):
        return False
    return len(column.values) > (1 if are_samples else 3) and min(steps) > 0
