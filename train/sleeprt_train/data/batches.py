"""Random runs of epochs.

A batch depends only on the generator given, which makes resuming exact.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sleeprt.base import Floats
from sleeprt.sleep import STAGES_OF_LABEL
from sleeprt_train.data.cache import CachedNight

# In counts and weights, a coarse label is an equal share of each stage that it covers.
LABEL_SHARES = STAGES_OF_LABEL / STAGES_OF_LABEL.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Batch:
    """Runs of consecutive epochs."""

    signal: Tensor  # (runs, epochs, roles, samples)
    present: Tensor  # (runs, epochs, roles)
    stages: Tensor  # (runs, epochs); -1 where unscored, and above 4 for a coarse label
    allowed: Tensor  # (runs, 5): the stages that the run's source holds
    elapsed: Tensor  # (runs, epochs): epochs since about bedtime
    beats: Tensor | None = None  # (runs, epochs, targets); NaN where unknown
    beta_lost: Tensor | None = (
        None  # (runs,): the share of the power at 20 Hz that an added low-pass took
    )
    embedded: bool = False  # `signal` already holds band powers, or a frozen encoder's output

    def to(self, device: torch.device) -> "Batch":
        moved = {
            name: value.to(device)
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        return replace(self, **moved)  # type: ignore[arg-type]


def stage_counts(nights: Sequence[CachedNight]) -> Floats:
    counts = [
        np.bincount(night.stages[night.stages >= 0], minlength=len(LABEL_SHARES))
        for night in nights
    ]
    return np.array([each @ LABEL_SHARES for each in counts])


class Sampler:
    def __init__(
        self,
        nights: Sequence[CachedNight],
        group_weights: Mapping[str, float],
        run_epochs: int,
        *,
        pads_left: bool,
        balanced: bool = False,
        embedded: bool = False,
    ) -> None:
        self._nights, self._run_epochs, self._pads_left, self._embedded = (
            nights,
            run_epochs,
            pads_left,
            embedded,
        )
        counts = stage_counts(nights)
        stage_odds = 1 / np.maximum(counts.sum(axis=0), 1) if balanced else np.ones(5)
        self._stage_odds = np.append(LABEL_SHARES @ stage_odds, 0)
        odds = counts @ stage_odds
        groups = np.array([night.night.group for night in nights])
        for group in set(groups.tolist()):
            odds[groups == group] *= group_weights.get(group, 1.0) / odds[groups == group].sum()
        self._night_odds = odds / odds.sum()

    def draw(self, rng: np.random.Generator, n_runs: int, run_epochs: int | None = None) -> Batch:
        run_epochs = run_epochs or self._run_epochs
        runs = []
        for index in rng.choice(len(self._nights), n_runs, p=self._night_odds):
            night = self._nights[index]
            odds = self._stage_odds[night.stages]
            epoch = int(rng.choice(len(odds), p=odds / odds.sum()))
            if self._pads_left:  # the epoch is the newest of its context, as it is live
                runs.append((night, epoch + 1 - run_epochs))
            else:
                start = epoch - int(rng.integers(run_epochs))
                runs.append((night, max(0, min(start, len(odds) - run_epochs))))
        return self._assemble(runs, run_epochs)

    def sweep(self, n_runs: int, most_batches: int) -> Iterator[Batch]:
        """Every scored run once, or an even selection where that would take too long."""
        runs = [
            (night, start)
            for night in self._nights
            for start in range(0, len(night.stages), self._run_epochs)
            if (night.stages[start : start + self._run_epochs] >= 0).any()
        ]
        runs = runs[:: len(runs) // (n_runs * most_batches) + 1]
        for first in range(0, len(runs), n_runs):
            yield self._assemble(runs[first : first + n_runs], self._run_epochs)

    def _assemble(self, runs: Sequence[tuple[CachedNight, int]], run_epochs: int) -> Batch:
        tables = [night.epochs(max(start, 0), start + run_epochs) for night, start in runs]
        shape = (len(runs), run_epochs)
        signal = torch.zeros(*shape, *tables[0]["signal"].shape[1:])
        present = torch.zeros(signal.shape[:3])
        stages = torch.full(shape, -1)
        allowed = torch.zeros(len(runs), 5, dtype=torch.bool)
        with_beats = all("beats" in (table.dtype.names or ()) for table in tables)
        beats = torch.zeros(*shape, tables[0]["beats"].shape[1]) if with_beats else None
        elapsed = torch.zeros(len(runs), run_epochs)
        for run, ((night, start), table) in enumerate(zip(runs, tables, strict=True)):
            rows = slice(max(-start, 0), max(-start, 0) + len(table))
            signal[run, rows] = torch.from_numpy(table["signal"].copy())
            present[run, rows] = torch.from_numpy(table["present"].copy())
            stages[run, rows] = torch.from_numpy(night.stages[max(start, 0) :][: len(table)])
            elapsed[run, rows] = torch.from_numpy(night.elapsed[max(start, 0) :][: len(table)])
            allowed[run, list(night.night.allowed)] = True
            if beats is not None:
                beats[run, rows] = torch.from_numpy(table["beats"].copy())
        return Batch(signal, present, stages, allowed, elapsed, beats, embedded=self._embedded)
