"""Each fold is an ordinary run of `train --fold`, exported and replayed through the live path."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sleeprt.analysis import Replay, ScoredNight, compare_models, figures_of, replay_nights
from sleeprt.base import InputError, write_file
from sleeprt.staging.request import Request
from sleeprt_export.exporter import export_model
from sleeprt_export.nights import simulated_nights
from sleeprt_export.parity import LEAST_AGREEMENT
from sleeprt_train.checkpoint import MODEL_FILE, Checkpoint
from sleeprt_train.data.split import Fold
from sleeprt_train.training.job import Cached, Job
from sleeprt_train.training.out_folder import PARENT_FILE
from sleeprt_train.training.ranks import Ranks

log = logging.getLogger(__name__)

_CHECKED_EPOCHS = 60


@dataclass(frozen=True)
class CrossValidation:
    job: Job
    cached: Cached
    folder: Path
    ranks: Ranks
    request: Request
    trim_wake_minutes: int | None

    def scored(self, n_folds: int) -> dict[str, Any] | None:
        """`evaluate`'s figures over the held-out nights of all folds; on the leading rank only."""
        replays, folds = [], []
        for number in range(1, n_folds + 1):
            log.info("fold %d of %d", number, n_folds)
            prepared, run = (
                self.job.split(self.cached, Fold(number, n_folds)),
                self.folder / f"fold-{number}",
            )
            trained, tested = self.job.train(prepared, run, self.ranks), self.job.tested(prepared)
            if self.ranks.leads:
                model = run / "model.onnx"
                if (
                    not model.exists()
                    or model.stat().st_mtime_ns <= (run / MODEL_FILE).stat().st_mtime_ns
                ):
                    _export(trained, model)
                replays += self._replayed(tested, model)
                folds.append(
                    {"model": str(model), "subjects": sorted({night.subject for night in tested})}
                )
        if not self.ranks.leads:
            return None
        if not replays:
            raise InputError("No held-out night could be staged. The lines above say why.")
        result = figures_of(replays, len(self.job.nights), self.request.settings) | {"folds": folds}
        if parent := self.job.parent:
            _export(parent, self.folder / PARENT_FILE)
            before = self._replayed([replay.night for replay in replays], self.folder / PARENT_FILE)
            names = parent.recipe.name, "the fine-tuned model"
            result["comparisons"] = [
                compare_models(names, before, replays, self.request.settings.classes)
            ]
        return result

    def train_on_all(self, result: dict[str, Any] | None) -> None:
        """Train the final model on all folds. Its card gets the cross-validated scores."""
        log.info("the last model, from all folds")
        job, training = self.job, self.job.recipe.training
        if not (
            training.patience or training.schedule == "plateau"
        ):  # nothing would be chosen by validation
            job = replace(
                job, recipe=replace(job.recipe, training=replace(training, validation_share=0.0))
            )
        trained = job.train(job.split(self.cached), self.folder / "all", self.ranks)
        if result:
            first = result["pooled"]["first"]
            how = (
                f"first answers in {len(result['classes'])} classes, cross-validated in "
                f"{len(result['folds'])} folds"
            )
            if self.trim_wake_minutes is not None:
                how += f", with wake trimmed to {self.trim_wake_minutes} min"
            scores = {f"{name} of {how}": round(first[name], 4) for name in ("kappa", "accuracy")}
            replace(trained, scores=scores).save(self.folder / MODEL_FILE)
            log.info("wrote %s. Next: sleeprt export %s", self.folder / MODEL_FILE, self.folder)

    def _replayed(self, nights: Sequence[ScoredNight], model: Path) -> list[Replay]:
        request = replace(self.request, model=str(model))
        return replay_nights(nights, request, self.cached.n_cores, self.trim_wake_minutes)


def _export(checkpoint: Checkpoint, path: Path) -> None:
    check = simulated_nights(checkpoint.recipe.resolved_conditioning(), [0], _CHECKED_EPOCHS)
    exported = export_model(checkpoint, "fp32", check)
    if exported.parity.agreement < LEAST_AGREEMENT["fp32"]:
        raise InputError(
            f"The export for {path} disagrees with its checkpoint. "
            "Run `sleeprt export` for details."
        )
    write_file(path, exported.content)
