"""Which columns of a table of stages hold its times, and in what unit."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.stages import EPOCH_S
from sleeprt.hypnograms.table_layout import Column, StageTable
from sleeprt.hypnograms.words import DURATION_TITLE, END_TITLE, EPOCH_TITLE, ONSET_TITLE, unit_of
from sleeprt.sources.files.moments import is_clock

_BARE_UNIT = re.compile(r"(n |number of )?(s|secs?|seconds|mins?|minutes|epochs)")
_BARE_TIME = re.compile(r"(onset|start|stop|end|duration|(start|stop|end) ?time)( ?[(\[].*)?")


@dataclass(frozen=True)
class TimeColumns:
    onset: Column | None
    duration: Column | None
    end: Column | None
    untitled: Column | None  # the next after the onsets, which may hold durations or ends


def counts_epochs(column: Column) -> bool:
    """Whether a column holds epoch numbers. `Start Epoch` does, but `epoch_start` may hold seconds."""
    steps = np.diff(np.unique(column.numbers[np.abs(column.numbers) < 1e9]))
    if (
        column.cells[0].startswith(("e:", "E:"))
        or EPOCH_TITLE.fullmatch(column.words)
        or column.words.endswith("epoch")
    ):
        return len(steps) < 3 or bool((steps != EPOCH_S).any())
    if "epoch" in column.words and "time" not in column.words and not unit_of(column.words) and not (steps % 1).any():
        return math.gcd(*map(int, steps)) < 5
    return not column.title and len(steps) > 0 and bool(np.median(steps) == 1)


def find_time_columns(table: StageTable, stages: Column, scored: Sequence[int]) -> TimeColumns:
    """Judged by the `scored` rows alone, since the cells of other events may hold anything."""
    whole = {replace(c, cells=[c.cells[at] for at in scored[:500]]): c for c in table.columns if c is not stages}
    usable, variety = [c for c in whole if "sample" not in c.words], {c: len(set(c.cells)) for c in whole}
    clocks = [c for c in usable if 2 * sum(map(is_clock, c.cells)) > len(c.cells)]
    clocks = [c for c in clocks if variety[c] > 2 or len(scored) < 5 or ":" in c.cells[0]]  # 05.01.26 is a date
    timed = [c for c in usable if c in clocks or np.isfinite(c.numbers).mean() > 0.5]
    lengths = [c for c in timed if _BARE_UNIT.fullmatch(c.words) and 4 * sum(np.diff(c.numbers) <= 0) >= len(c.cells)]
    duration = next(iter([c for c in timed if DURATION_TITLE.search(c.words)] or lengths), None)
    ends = [c for c in timed if c is not duration and END_TITLE.search(c.words)]
    starts = [c for c in timed if c is not duration and c not in ends]
    clock_starts = sorted((c for c in starts if c in clocks), key=lambda c: (-variety[c], c.words.startswith("dat")))
    onsets = [c for c in starts if c not in clocks and ONSET_TITLE.search(c.words)]
    if clock_starts:  # then "Start Epoch" and "SpO2 at start" are not needed
        onsets = [c for c in onsets if "epo" not in c.words and variety[c] >= variety[clock_starts[0]]]
    counters = [c for c in starts if EPOCH_TITLE.fullmatch(c.words)]
    counters += [c for c in starts if not c.title and _may_be_times(c, [stages.cells[at] for at in scored[:500]])]
    untitled = None
    if onset := next(iter(onsets + clock_starts + counters), None):
        ends = [c for c in ends if (c in clocks) == (onset in clocks) or c.cells[0].startswith("+")]
        ends = [c for c in ends if counts_epochs(c) or not counts_epochs(onset) or _BARE_TIME.fullmatch(c.words)]
        untitled = next((c for c in starts[starts.index(onset) + 1 :] if not c.title), None)
    # What may hold times must not be passed over, or each row would count for an epoch.
    for column in (c for c in whole if c not in (onset, duration, *ends) and re.search(r"\d", "".join(c.cells))):
        is_lacking = not onset or not (duration or ends or ONSET_TITLE.match(column.words))
        if (is_lacking and _BARE_TIME.fullmatch(column.words)) or (not (onset or ends) and _rises(column)):
            fix = "Divide that by the rate" if "sample" in column.words else "Write them as numbers or as hh:mm:ss"
            raise InputError(
                f"{table.path}: {column.name} may hold times, but they are not understood. "
                f"{fix}, and title it onset (seconds), end (seconds) or epoch; or delete it."
            )
    return TimeColumns(*(column and whole[column] for column in (onset, duration, next(iter(ends), None), untitled)))


def _may_be_times(column: Column, labels: Sequence[str]) -> bool:
    """Onsets run one way, and lengths belong to bouts or are round. Flags and measurements are neither."""
    values, is_bouts = column.numbers, 2 * sum(a != b for a, b in pairwise(labels)) >= len(labels)
    return runs_one_way(values) or bool(not (values < 1).any() and (is_bouts or not np.nansum(values % 10)))


def runs_one_way(values: Floats) -> bool:
    return bool(abs(np.nansum(np.sign(np.diff(values)))) >= 0.8 * (np.isfinite(values).sum() - 1))


def _rises(column: Column) -> bool:
    """Whether the numbers in a column always rise, other than by simply counting rows from the start."""
    digits = [float("".join(re.findall("[0-9]", cell))[:30] or 0) for cell in column.cells]
    values = np.where(np.isfinite(column.numbers), column.numbers, digits)
    steps, are_samples = set(np.diff(values).tolist()), "sample" in column.words
    is_count = len(steps) == 1 and values[0] in (0, 1, *steps) and (are_samples or steps <= {1, EPOCH_S})
    return len(values) > (1 if are_samples else 3) and min(steps) > 0 and not is_count
