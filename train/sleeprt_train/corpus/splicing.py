"""A night put together from the fragments of many people, made to look like one person on one
amplifier.

Spliced as they are, the fragments would teach a network to tell the stage from the amplifier, since
each study has only some stages. So each is filtered: most of its own timbre goes, and the night's
takes its place.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from sleeprt.base import Floats, Ints
from sleeprt.sleep import N3, W
from sleeprt_sim.body import brain_events, draw_course
from sleeprt_train.corpus import fragments
from sleeprt_train.corpus.fragments import (
    CINC_BLOCKS,
    CINC_RATE_HZ,
    cinc_minutes,
    ucddb_patient,
    ucddb_usual,
)
from sleeprt_train.corpus.timbre import retimbred, timbre_of

BACK, EYE, CHIN = range(3)
_LEAST_OWN_SHARE = 0.45  # of a fragment's departure from the usual timbre of its stage


class Splicer:
    """Gives each signal as (epochs, samples)."""

    def __init__(self, rng: np.random.Generator, stages: Ints, block: int, rate_hz: int) -> None:
        self._rng, self._stages, self._block, self._rate_hz = rng, stages, block, rate_hz
        self._minutes = minutes = cinc_minutes()
        self._course = draw_course(rng, stages)
        self._pace = rng.choice(
            [0.93, 0.96, 0.98, 1, 1.024, 1.04, 16 / 15]
        )  # a slower or faster brain
        pools = [
            np.flatnonzero((minutes.blocks == block) & (minutes.stages == stage))
            for stage in range(5)
        ]
        self._chosen = np.zeros(len(stages), int)
        for at, stage in enumerate(stages):
            goes_on = at and stage == stages[at - 1] and rng.random() < 0.5
            self._chosen[at] = self._chosen[at - 1] if goes_on else rng.choice(pools[stage])
        self._starts = rng.random(len(stages))

        self._own_share = min(1.0, rng.uniform(_LEAST_OWN_SHARE, 1.2))
        model = rng.choice(np.concatenate(pools[1:]))
        self._timbre = (1 - self._own_share**2) ** 0.5 * (
            minutes.timbres[model] - minutes.usual[minutes.stages[model]]
        )
        central = ucddb_usual(N3) - minutes.usual[N3, BACK]
        self._timbre[BACK] += rng.choice([0, rng.uniform(0.3, 1.1)], p=[0.45, 0.55]) * central

    def _epoch(self, samples: Floats, rate_hz: float, place: float, change: Floats) -> Floats:
        n_taken = min(len(samples), round(30 * rate_hz * self._pace / 20) * 20)
        start = int(place * (len(samples) - n_taken))
        return retimbred(
            samples[start : start + n_taken].astype(np.float32), change, 30 * self._rate_hz
        )

    def from_minutes(self, signal: int) -> Floats:
        minutes = self._minutes
        own = minutes.timbres[self._chosen, signal] - minutes.usual[self._stages, signal]
        changes = self._timbre[signal] - (1 - self._own_share) * np.clip(own, -4, 4)
        pieces = zip(minutes.signals[self._chosen, signal], self._starts, changes, strict=True)
        return np.stack(
            [self._epoch(samples, CINC_RATE_HZ, place, change) for samples, place, change in pieces]
        )

    def borrow_from_patient(self, back: Floats) -> None:
        """Wake, and some N3, from one UCD patient.

        N3 from both studies shows that the study is no stage.
        """
        paths = fragments.ucddb_paths(left_out=False)[self._block :: CINC_BLOCKS]
        patient = ucddb_patient(paths[self._rng.integers(len(paths))])
        for stage, bout in self._bouts():
            if stage in patient.bouts and (stage == W or self._rng.random() < 0.5):
                own = patient.timbres[stage] - ucddb_usual(stage)
                moved = (
                    self._minutes.usual[stage, BACK]
                    - patient.timbres[stage]
                    + self._own_share * own
                )
                theirs = self._bout_like(patient.bouts[stage], len(bout), keep_end=stage == W)
                for at, epoch in zip(bout, patient.epochs[theirs], strict=True):
                    back[at] = retimbred(epoch, self._timbre[BACK] + moved, back.shape[1])

    def borrow_from_awake(self, back: Floats) -> None:
        paths = fragments.awake_paths()[self._block :: CINC_BLOCKS]
        lead, rate_hz = fragments.awake_lead(self._rng, paths[self._rng.integers(len(paths))])
        n_epoch = round(30 * rate_hz)
        timbre = np.median(
            timbre_of(lead[: len(lead) // n_epoch * n_epoch].reshape(-1, n_epoch), rate_hz), axis=0
        )
        own = timbre - self._minutes.usual[W, BACK]
        # The level, measured around theta, is always removed. A random share of the shape is too.
        moved = min(1.0, self._rng.uniform(0.5, 1.8)) * (own - own[2:4].mean()) - own
        for at in np.flatnonzero(self._stages == W):
            back[at] = self._epoch(lead, rate_hz, self._rng.random(), self._timbre[BACK] + moved)

    def add_central_events(self, back: Floats) -> None:
        """Spindles, vertex and sawtooth waves hardly reach O2, so simulated ones make it more like
        C4.
        """
        events, rng = brain_events(self._rng, self._course, self._rate_hz), self._rng
        size = np.exp(self._timbre[BACK, 2:4].mean() / 2)
        for name, most in (("spindles", 1.0), ("vertex", 0.8), ("slow", 0.55)):
            back += rng.uniform(0.2, 1) * most * size * events[name].reshape(back.shape)

    def _bouts(self) -> Iterator[tuple[int, list[int]]]:
        return (
            (int(stage), list(run))
            for stage, run in groupby(range(len(self._stages)), self._stages.__getitem__)
        )

    def _bout_like(self, bouts: Sequence[Ints], n_epochs: int, *, keep_end: bool) -> Ints:
        """From real bouts of about that length: a brief awakening is unlike a long one, and each
        ends drowsy.
        """
        odds = (
            np.array([len(bout) * np.exp(-2 * np.log(len(bout) / n_epochs) ** 2) for bout in bouts])
            + 1e-9
        )
        taken = np.zeros(0, int)
        while len(taken) < n_epochs:
            taken = np.concatenate(
                (taken, bouts[self._rng.choice(len(bouts), p=odds / odds.sum())])
            )
        return taken[-n_epochs:] if keep_end else taken[:n_epochs]
