"""Two faults of drivers: samples that are sent twice, and stamps that stop advancing.

Samples are compared by their digests, a number for each row. Chunk size changes nothing here.
"""

import logging
import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.base.state import check_shape, no_samples

log = logging.getLogger(__name__)

REMEMBERED_S = 300.0
_MOST_REMEMBERED = 500_000  # samples
_LONGEST_BURST_S = 30.0
_COUNT_AFTER_S = 0.7  # stamps that stand still for longer are replaced by the count of samples
_STILL_AFTER_S = 2.0  # and after this, triggers go off


def digests_of(samples: Floats) -> Ints:
    digests: Ints = np.add.reduce(np.ascontiguousarray(samples, float).view(np.int64), axis=1)
    return digests


@dataclass
class ResendState:
    """The arrays are views of buffers that change in place."""

    stamps: Floats = field(default_factory=no_samples)
    digests: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    last_stamp: float = -math.inf
    matching: int | None = None  # the remembered sample that the next one would repeat
    stamps_overlap: bool = False  # different samples have shared a stamp


class Resends:
    """Finds a step back to an earlier stamp and sample, and the matching run after it."""

    def __init__(self, rate_hz: float, state: ResendState) -> None:
        check_shape(state.stamps, len(state.digests))
        if state.matching is not None and not 0 <= state.matching <= len(state.stamps):
            raise ValueError("a resend matches no remembered sample")
        self._rate_hz = rate_hz
        self._state = state
        self._n_kept = max(
            min(int(REMEMBERED_S * rate_hz), _MOST_REMEMBERED), len(state.stamps) // 2 + 1
        )
        # With room for twice as many, old samples are seldom moved.
        self._stamps = np.empty(2 * self._n_kept)
        self._digests = np.empty(2 * self._n_kept, np.int64)
        self._has_warned = False
        self._store(0, state.digests, state.stamps)

    def fresh(self, digests: Ints, stamps: Floats) -> Mask | None:
        """Which samples are new; None if all are."""
        state = self._state
        steps_back = self._steps_back(stamps)
        if not len(steps_back) and state.matching is None:
            self._remember(digests, stamps)
            return None
        is_fresh = np.ones(len(stamps), bool)
        for at, (first, end) in enumerate(pairwise([0, *steps_back.tolist(), len(stamps)])):
            if at:
                state.matching = self._find(digests[first], stamps[first])
            first_fresh = first + self._n_matching(digests[first:end], stamps[first:end])
            is_fresh[first:first_fresh] = False
            self._remember(digests[first_fresh:end], stamps[first_fresh:end])
        if not (is_fresh.all() or self._has_warned):
            log.warning("samples came again with the same time stamps; each is used once")
            self._has_warned = True
        return is_fresh

    def _steps_back(self, stamps: Floats) -> Ints:
        """Jitter steps back too, but not to a stamp that was used."""
        state = self._state
        before = np.concatenate(([state.last_stamp], stamps[:-1]))
        state.last_stamp = stamps.item(-1)
        backs = (stamps < before).nonzero()[0]
        if not len(backs):
            return backs
        reach_s = np.nanmax(before) - stamps[backs].min() + 2
        n_recent = int(min(2 * self._rate_hz * reach_s, len(state.stamps)))
        seen = np.sort(np.concatenate((state.stamps[len(state.stamps) - n_recent :], stamps)))
        used_twice = seen[1:][seen[1:] == seen[:-1]]
        return backs[np.isin(stamps[backs], used_twice)]

    def _find(self, digest: int, stamp: float) -> int | None:
        state = self._state
        oldest = max(0, len(state.stamps) - self._n_kept)
        same_stamp = oldest + np.flatnonzero(state.stamps[oldest:] == stamp)
        same = same_stamp[state.digests[same_stamp] == digest]
        state.stamps_overlap |= len(same) < len(same_stamp)
        if state.stamps_overlap:  # within one burst, two samples can be alike by chance
            same = same[same < len(state.stamps) - self._rate_hz]
        return int(same[0]) if len(same) else None

    def _n_matching(self, digests: Ints, stamps: Floats) -> int:
        state = self._state
        if state.matching is None:
            return 0
        count = min(len(stamps), len(state.stamps) - state.matching)
        held = slice(state.matching, state.matching + count)
        is_same = (state.stamps[held] == stamps[:count]) & (state.digests[held] == digests[:count])
        n_same = count if is_same.all() else int(is_same.argmin())
        state.matching = held.stop if n_same == len(stamps) else None
        return n_same

    def _remember(self, digests: Ints, stamps: Floats) -> None:
        state = self._state
        kept = slice(-self._n_kept, None)
        if len(state.stamps) + len(stamps[kept]) > len(self._stamps):
            self._store(0, state.digests[kept], state.stamps[kept])
        self._store(len(state.stamps), digests[kept], stamps[kept])

    def _store(self, first: int, digests: Ints, stamps: Floats) -> None:
        end = first + len(stamps)
        self._stamps[first:end] = stamps
        self._digests[first:end] = digests
        self._state.stamps = self._stamps[:end]
        self._state.digests = self._digests[:end]


@dataclass
class StillState:
    stamp: float = math.nan
    digest: int = 0
    jump_s: float = 0.0  # to the present stamp
    n_with_stamp: int = 0  # after the first
    n_alike: int = 0


def count_past_still_stamps(
    state: StillState, digests: Ints, stamps: Floats, rate_hz: float
) -> tuple[Mask, Floats, Mask] | None:
    """None if the stamps move. Else the samples to keep, their stamps, and which stood still.

    A burst may share one stamp if it fits in the jump before it. Further samples are an overrun.
    """
    with np.errstate(invalid="ignore"):
        steps_s = stamps - np.concatenate(([state.stamp], stamps[:-1]))
    digests_before = np.concatenate(([state.digest], digests[:-1]))
    state.stamp = stamps.item(-1)
    state.digest = digests.item(-1)
    if steps_s.all():
        state.jump_s = steps_s.item(-1)
        state.n_with_stamp = 0
        state.n_alike = 0
        return None

    # For each sample: where its stamp began, and where its run of equal samples began.
    places = np.arange(len(stamps))
    has_moved = steps_s != 0
    differs = has_moved | (digests != digests_before)
    stamp_began = np.maximum.accumulate(np.where(has_moved, places, -1 - state.n_with_stamp))
    run_began = np.maximum.accumulate(np.where(differs, places, -1 - state.n_alike))
    n_with_stamp = places - stamp_began
    n_alike = places - run_began
    jumps_s = np.where(stamp_began < 0, state.jump_s, steps_s[np.maximum(stamp_began, 0)])
    state.jump_s = jumps_s.item(-1)
    state.n_with_stamp = int(n_with_stamp[-1])
    state.n_alike = int(n_alike[-1])

    period_s = 1 / rate_hz
    overrun_s = n_with_stamp * period_s - np.nan_to_num(jumps_s).clip(0, _LONGEST_BURST_S)
    # A driver that repeats its last sample has nothing new to say.
    is_kept = (overrun_s <= _COUNT_AFTER_S) | (n_alike * period_s <= _COUNT_AFTER_S)
    counted = stamps + (overrun_s - _COUNT_AFTER_S).clip(0)
    return is_kept, counted[is_kept], overrun_s[is_kept] > _STILL_AFTER_S
