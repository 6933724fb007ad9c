"""Repair two faults of drivers: samples that are sent twice, and stamps that stop advancing.

Nothing here depends on how the input is chunked.
"""

import logging
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.base.state import State, optional, shaped
from sleeprt.sources.muse_stamps import MuseStamps
from sleeprt.sources.source import Block, Interruption

log = logging.getLogger(__name__)

REMEMBERED_S = 300.0
_MOST_REMEMBERED = 500_000  # samples
_LONGEST_BURST_S = 30.0
_COUNT_AFTER_S = 0.7  # overrun from which samples are timed by their count
_STILL_AFTER_S = 2.0
_STILL = "time stamps stand still"


class Resends:
    """Finds duplicates: a step back to an earlier stamp and sample, and the matching run after it."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._history = rate_hz, min(int(REMEMBERED_S * rate_hz), _MOST_REMEMBERED)
        self._stamps, self._digests = np.empty(2 * self._history), np.empty(2 * self._history, np.int64)
        self._size = 0
        self._last_stamp = -np.inf
        self._matching: int | None = None  # the remembered sample that the next one would repeat
        self._stamps_overlap = False  # different samples have shared a stamp
        self._warned = False

    def fresh(self, digests: Ints, stamps: Floats) -> Mask | None:
        """Which samples are new; None if all are."""
        before = np.concatenate(([self._last_stamp], stamps[:-1]))
        backs, self._last_stamp = (stamps < before).nonzero()[0], stamps.item(-1)
        if len(backs):  # jitter steps back too, but not to a stamp that was used
            n_recent = min(2 * self._rate_hz * (np.nanmax(before) - stamps[backs].min() + 2), self._size)
            seen = np.sort(np.concatenate((self._stamps[self._size - int(n_recent) : self._size], stamps)))
            backs = backs[np.isin(stamps[backs], seen[1:][seen[1:] == seen[:-1]])]
        if not len(backs) and self._matching is None:
            self._remember(digests, stamps)
            return None
        fresh = np.ones(len(stamps), bool)
        for at, (first, end) in enumerate(pairwise([0, *backs.tolist(), len(stamps)])):
            if at:
                self._matching = self._find(digests[first], stamps[first])
            n_again = self._n_matching(digests[first:end], stamps[first:end])
            fresh[first : first + n_again] = False
            self._remember(digests[first + n_again : end], stamps[first + n_again : end])
        if not (fresh.all() or self._warned):
            log.warning("samples came again with the same time stamps; each is used once")
            self._warned = True
        return fresh

    def _find(self, digest: int, stamp: float) -> int | None:
        recent = slice(max(0, self._size - self._history), self._size)
        used = recent.start + np.flatnonzero(self._stamps[recent] == stamp)
        found = used[self._digests[used] == digest]
        self._stamps_overlap |= len(found) < len(used)
        if self._stamps_overlap:  # within one burst, two samples can be alike by chance
            found = found[found < self._size - self._rate_hz]
        return int(found[0]) if len(found) else None

    def _n_matching(self, digests: Ints, stamps: Floats) -> int:
        if self._matching is None:
            return 0
        n = min(len(stamps), self._size - self._matching)
        held = slice(self._matching, self._matching + n)
        same = (self._stamps[held] == stamps[:n]) & (self._digests[held] == digests[:n])
        n_same = n if same.all() else int(same.argmin())
        self._matching = held.stop if n_same == len(stamps) else None
        return n_same

    def _remember(self, digests: Ints, stamps: Floats) -> None:
        n = min(len(stamps), self._history)
        if self._size + n > len(self._stamps):
            for values in (self._stamps, self._digests):
                values[: self._history] = values[self._size - self._history : self._size]
            self._size = self._history
        if n:
            self._stamps[self._size : self._size + n] = stamps[-n:]
            self._digests[self._size : self._size + n] = digests[-n:]
            self._size += n

    def snapshot(self) -> State:
        recent = slice(max(0, self._size - self._history), self._size)
        return {
            "stamps": self._stamps[recent],
            "digests": self._digests[recent],
            "last_stamp": self._last_stamp,
            "matching": None if self._matching is None else self._matching - recent.start,
            "stamps_overlap": self._stamps_overlap,
        }

    def restore(self, state: State) -> None:
        self._remember(state["digests"], shaped(state["stamps"], len(state["digests"])))
        self._last_stamp, self._stamps_overlap = float(state["last_stamp"]), bool(state["stamps_overlap"])
        self._matching = optional(range(self._size + 1).index, state["matching"])


class StandStill:
    """A burst may share one stamp if it fits in the jump before it. Any further samples are the overrun."""

    def __init__(self, rate_hz: float) -> None:
        self._period_s = 1 / rate_hz
        self._stamp, self._digest = np.nan, 0
        self._jump_s = 0.0  # to the present stamp
        self._n_with_stamp = self._n_alike = 0  # after the first

    def overrun_s(self, digests: Ints, stamps: Floats) -> tuple[Floats, Mask] | None:
        """How far each sample runs past its stamp, and which only repeat the one before. None if stamps move."""
        with np.errstate(invalid="ignore"):
            steps = stamps - np.concatenate(([self._stamp], stamps[:-1]))
        last_digest, self._stamp, self._digest = self._digest, stamps.item(-1), digests.item(-1)
        if steps.all():
            self._jump_s, self._n_with_stamp, self._n_alike = steps.item(-1), 0, 0
            return None
        places, moved = np.arange(len(stamps)), steps != 0
        differs = moved | (digests != np.concatenate(([last_digest], digests[:-1])))
        began = np.maximum.accumulate(np.where(moved, places, -1 - self._n_with_stamp))
        n_alike = places - np.maximum.accumulate(np.where(differs, places, -1 - self._n_alike))
        jumps_s = np.where(began < 0, self._jump_s, steps[np.maximum(began, 0)])
        self._jump_s, self._n_with_stamp, self._n_alike = jumps_s.item(-1), int((places - began)[-1]), int(n_alike[-1])
        overrun_s = (places - began) * self._period_s - np.nan_to_num(jumps_s).clip(0, _LONGEST_BURST_S)
        return overrun_s, (overrun_s > _COUNT_AFTER_S) & (n_alike * self._period_s > _COUNT_AFTER_S)

    def snapshot(self) -> State:
        counts = {"n_with_stamp": self._n_with_stamp, "n_alike": self._n_alike}
        return {"stamp": self._stamp, "digest": self._digest, "jump_s": self._jump_s, **counts}

    def restore(self, state: State) -> None:
        self._stamp, self._digest, self._jump_s = float(state["stamp"]), int(state["digest"]), float(state["jump_s"])
        self._n_with_stamp, self._n_alike = int(state["n_with_stamp"]), int(state["n_alike"])


class StampFaults:
    """Mends one sender's packets before anything else sees them."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._resends, self._still, self._muse = Resends(rate_hz), StandStill(rate_hz), MuseStamps(rate_hz)
        self._warned = False

    def new_link(self, rate_hz: float) -> None:
        if rate_hz != self._rate_hz:
            self._rate_hz, self._resends, self._still = rate_hz, Resends(rate_hz), StandStill(rate_hz)
        self._muse = MuseStamps(rate_hz, recognised=self._muse.recognised)

    def mended(self, columns: tuple[int, ...], samples: Floats, stamps: Floats) -> Iterator[Block | Interruption]:
        digests = np.add.reduce(np.ascontiguousarray(samples, float).view(np.int64), axis=1)
        if (fresh := self._resends.fresh(digests, stamps)) is not None:
            samples, digests, stamps = samples[fresh], digests[fresh], stamps[fresh]
        if not len(stamps):
            return
        if (found := self._still.overrun_s(digests, stamps)) is None:
            yield Block(columns, samples, self._muse.mended(stamps))
            return
        overrun_s, kept = found[0][~found[1]], ~found[1]
        samples, stamps = samples[kept], self._muse.mended(stamps[kept] + (overrun_s - _COUNT_AFTER_S).clip(0))
        is_still = overrun_s > _STILL_AFTER_S
        edges = np.flatnonzero(is_still[1:] != is_still[:-1]) + 1
        for first, end in pairwise([0, *edges.tolist(), len(stamps)] if len(stamps) else ()):
            if is_still[first]:
                if not self._warned:
                    log.warning("the time stamps stand still; counting samples, with triggers off, until they move")
                self._warned = True
                # The later interruption keeps an epoch that ends here from turning a trigger on.
                yield from (Interruption(_STILL, stamps.item(first)), Interruption(_STILL, stamps.item(end - 1) + 0.5))
            yield Block(columns, samples[first:end], stamps[first:end])

    def snapshot(self) -> State:
        return {"resends": self._resends.snapshot(), "still": self._still.snapshot(), "muse": self._muse.snapshot()}

    def restore(self, state: State) -> None:
        self._resends.restore(state["resends"])
        self._still.restore(state["still"])
        self._muse.restore(state["muse"])
