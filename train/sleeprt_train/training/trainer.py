"""The one training loop."""

import json
import logging
import math
import signal
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from sleeprt.analysis import cohen_kappa, confusion_matrix
from sleeprt.base import InputError, progress_bar
from sleeprt.sleep import class_count, merge_probabilities, merge_stages
from sleeprt_train.checkpoint import MODEL_FILE, Checkpoint, load_checkpoint
from sleeprt_train.data.augment import augment, degraded
from sleeprt_train.data.batches import Batch, Sampler, stage_counts
from sleeprt_train.data.cache import CachedNight
from sleeprt_train.networks.base import Network
from sleeprt_train.recipe import Recipe, Training
from sleeprt_train.training.loss import (
    allowed_logits,
    batch_stage_weights,
    context_weights,
    divergence,
    inverse_frequency,
    stage_loss,
)
from sleeprt_train.training.muon import Muon
from sleeprt_train.training.ranks import Ranks
from sleeprt_train.training.rehearsal import Rehearsal
from sleeprt_train.training.teachers import Teacher, soft_labels

log = logging.getLogger(__name__)

LAST_FILE = "last.pt"
HISTORY_FILE = "history.json"
MOST_VALIDATION_BATCHES = 200
_LOG_STEPS = 10
_MOST_FAILED_STEPS = 20  # in a row
_OPTIMISERS = {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW, "muon": Muon}
_SHORT_RUN_EPOCHS = (2, 2, 4, 8)


class Diverged(InputError):
    """The loss is no longer a number."""


@dataclass(frozen=True)
class Cohort:
    train: Sequence[CachedNight]
    validation: Sequence[CachedNight]
    group_weights: Mapping[str, float]
    embedded: bool = False
    rehearsal: Sequence[CachedNight] = ()


@dataclass
class Progress:
    step: int = 0
    best_loss: float = math.inf
    stale_validations: int = 0
    halvings: int = 0
    scores: dict[str, float] = field(default_factory=dict)
    losses: list[float] = field(default_factory=list)


def learning_rate(training: Training, progress: Progress) -> float:
    if training.schedule == "cosine":
        done = progress.step / training.steps
        return (
            training.learning_rate
            * min(1.0, 0.02 + done / 0.04)
            * (1 + math.cos(math.pi * done))
            / 2
        )
    if training.schedule == "step":
        return training.learning_rate * 0.1 ** (progress.step // training.decay_steps)
    return training.learning_rate * 0.5**progress.halvings


@contextmanager
def _deferred_stop() -> Iterator[list[int]]:
    """Collects the signals that would end the process, so that the step can end and be
    saved first.
    """
    received: list[int] = []
    ending = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]
    heeded = [each for each in ending if signal.getsignal(each) != signal.SIG_IGN]  # as under nohup
    earlier = {
        each: signal.signal(each, lambda number, _: received.append(number)) for each in heeded
    }
    try:
        yield received
    finally:
        for each, handler in earlier.items():
            signal.signal(each, handler)


class Trainer:
    """Each step draws its batch and its noise from (seed, step, rank), so a resumed run repeats
    exactly.
    """

    def __init__(
        self, recipe: Recipe, network: Network, cohort: Cohort, folder: Path, ranks: Ranks
    ) -> None:
        self._recipe, self._cohort, self._folder, self._ranks = recipe, cohort, folder, ranks
        self._network = network.to(ranks.device)
        self._conditioning = recipe.resolved_conditioning()
        training = recipe.training
        counts = torch.tensor(stage_counts(cohort.train).sum(axis=0), dtype=torch.float32)
        weights = (
            inverse_frequency(counts) if training.imbalance == "class_weights" else torch.ones(5)
        )
        self._stage_weights = (weights * torch.tensor(training.stage_weights)).to(ranks.device)
        steps_per_pass = math.ceil(
            counts.sum().item() / (training.batch * training.run_epochs * ranks.count)
        )
        self._validation_steps = training.validation_steps or steps_per_pass
        self._training = replace(
            training, steps=min(training.steps, training.passes * steps_per_pass or training.steps)
        )
        self._batches = self._sampler(cohort.train, balanced=training.imbalance == "balanced")
        self._even_batches = self._sampler(cohort.train, balanced=True)
        self._norms = [
            layer
            for layer in network.modules()
            if isinstance(layer, torch.nn.BatchNorm1d | torch.nn.BatchNorm2d)
        ]
        optimiser = _OPTIMISERS[training.optimiser]
        learning = [parameter for parameter in network.parameters() if parameter.requires_grad]
        self._optimiser = optimiser(learning, weight_decay=training.weight_decay, fused=True)
        self._scaler = torch.GradScaler(ranks.device.type, enabled=ranks.mixed_precision)
        self._rehearsal = (
            (Rehearsal(network), self._sampler(cohort.rehearsal)) if cohort.rehearsal else None
        )
        self._teachers = [Teacher(name, recipe, ranks.device) for name in training.teachers]
        self._failed_steps = 0
        self._progress = Progress()

    def run(self) -> Checkpoint:
        """Train, from the folder's last checkpoint if it has one. Gives the best model."""
        if (self._folder / LAST_FILE).exists():
            self._restore(load_checkpoint(self._folder / LAST_FILE))
        progress, training, leads = self._progress, self._training, self._ranks.leads
        model = self._ranks.wrap(self._network)
        board = (
            SummaryWriter(str(self._folder / "tensorboard"), purge_step=progress.step + 1)
            if leads
            else None
        )
        try:
            title = f"training {self._recipe.name}"
            with (
                _deferred_stop() as signals,
                progress_bar(title, training.steps, shown=leads) as show,
            ):
                while not self._finished():
                    failed, stopping = self._ranks.on_any(not self._step(model), bool(signals))
                    self._failed_steps = self._failed_steps + 1 if failed else 0
                    if self._failed_steps >= min(_MOST_FAILED_STEPS, (training.steps + 1) // 2):
                        raise self._diverged(
                            "The loss or its gradient has not been finite for "
                            f"{self._failed_steps} steps"
                        )
                    recent_loss = float(
                        np.mean(
                            [x for x in progress.losses[-_LOG_STEPS:] if math.isfinite(x)]
                            or math.nan
                        )
                    )
                    figures = {"train/loss": recent_loss} if progress.step % _LOG_STEPS == 0 else {}
                    if self._cohort.validation and (
                        progress.step % self._validation_steps == 0 or self._finished()
                    ):
                        figures |= self._validate()
                    for name, value in figures.items() if board else ():
                        board.add_scalar(name, value, progress.step)  # type: ignore[union-attr]
                    if (
                        progress.step % training.checkpoint_steps == 0
                        or self._finished()
                        or stopping
                    ):
                        self._save()
                    if stopping:
                        log.info(
                            "saved step %d. The same command goes on from there", progress.step
                        )
                        raise KeyboardInterrupt
                    show(progress.step, f"loss {recent_loss:.3f}")
        finally:
            if board:
                board.close()
        self._ranks.wait()
        best = self._folder / MODEL_FILE
        return (
            load_checkpoint(best) if leads else Checkpoint(self._recipe, self._network.state_dict())
        )

    def _diverged(self, finding: str) -> Diverged:
        return Diverged(
            f"{finding}, so training stops at step {self._progress.step}. Start again in another "
            f"--out, with training.learning_rate below {self._training.learning_rate:g}."
        )

    def _finished(self) -> bool:
        stale = 0 < self._training.patience <= self._progress.stale_validations
        return stale or self._progress.step >= self._training.steps

    def _sampler(self, nights: Sequence[CachedNight], *, balanced: bool = False) -> Sampler:
        return Sampler(
            nights,
            self._cohort.group_weights,
            self._training.run_epochs,
            pads_left=self._network.pads_left,
            balanced=balanced,
            embedded=self._cohort.embedded,
        )

    def _augmented(
        self, batch: Batch, teachers: Sequence[Teacher] = ()
    ) -> tuple[Batch, torch.Tensor | None]:
        """With its soft labels, if there are teachers."""
        row_shares = self._network.spectrogram.row_shares if self._network.spectrogram else None
        batch = augment(batch, self._recipe.augment, self._conditioning, row_shares).to(
            self._ranks.device
        )
        soft = soft_labels(teachers, batch) if teachers else None
        return degraded(batch, self._recipe.augment, self._conditioning, row_shares), soft

    def _step(self, model: torch.nn.Module) -> bool:
        """False if the step failed.

        One that overflows leaves no trace in the weights, the optimiser or the norms.
        """
        training, device = self._training, self._ranks.device
        rng = np.random.default_rng([training.seed, self._progress.step, self._ranks.rank])
        torch.manual_seed(int(rng.integers(2**62)))
        settings = self._recipe.augment
        run_epochs, batches = training.run_epochs, self._batches
        if settings.short_runs and rng.random() < settings.short_runs:
            run_epochs, batches = (
                min(run_epochs, int(rng.choice(_SHORT_RUN_EPOCHS))),
                self._even_batches,
            )
        batch = batches.draw(rng, training.batch * training.run_epochs // run_epochs, run_epochs)
        batch, soft = self._augmented(batch, self._teachers)
        weights = self._stage_weights * (
            batch_stage_weights(batch) if training.imbalance == "weighted" else 1
        )
        rate = learning_rate(training, self._progress)
        model.train()
        for layer in self._norms:
            layer.train(not training.freeze_norms)
            if training.schedule == "cosine":
                # As the weights settle, the statistics come from more batches than the last few.
                layer.momentum = 0.01 + 0.09 * rate / (training.learning_rate or 1)
        statistics = [
            (buffer, buffer.clone()) for name, buffer in model.named_buffers() if "running_" in name
        ]
        half = torch.float16 if self._ranks.mixed_precision else torch.bfloat16
        with torch.autocast(
            device.type, half, enabled=self._ranks.mixed_precision or training.bfloat16
        ):
            predictions = model(batch)
        more = context_weights(batch, self._conditioning.roles, training)
        predictions = replace(predictions, weights=predictions.weights * more[..., None])
        loss = (
            stage_loss(predictions, batch, weights, training.label_smoothing)
            + predictions.extra_loss
        )
        if soft is not None:
            loss = loss.lerp(
                divergence(soft, predictions.logits, predictions.weights), training.soft_share
            )
        for group in self._optimiser.param_groups:
            group["lr"] = rate
        self._optimiser.zero_grad()
        self._scaler.scale(loss).backward()
        if self._rehearsal:
            rehearsal, ordinary = self._rehearsal
            batch, _ = self._augmented(
                ordinary.draw(rng, training.batch, (training.run_epochs + 1) // 2)
            )
            self._scaler.scale(training.rehearsal * rehearsal.loss(model, batch)).backward()
        self._scaler.unscale_(self._optimiser)
        # The scaler would leave the skipping to a fused optimiser, and Muon's own part does not
        # skip.
        is_finite = bool(torch.nn.utils.clip_grad_norm_(self._network.parameters(), 2.0).isfinite())
        if is_finite:
            self._scaler.step(self._optimiser)
        for buffer, earlier in statistics if not is_finite else ():
            buffer.copy_(earlier)
        self._scaler.update()
        self._progress.step += 1
        self._progress.losses.append(loss.item())
        # An overflow is no failure while the gradient scaler is still lowering its scale.
        return math.isfinite(self._progress.losses[-1]) and (
            is_finite or self._scaler.get_scale() > 1
        )

    @torch.no_grad()
    def _validate(self) -> dict[str, float]:
        self._ranks.share_buffers(self._network)
        self._network.eval()
        losses, scores = [], {}
        for group in sorted({night.night.group for night in self._cohort.validation}):
            nights = [night for night in self._cohort.validation if night.night.group == group]
            classes = min(class_count(night.stages) for night in nights)
            confusion = np.zeros((classes, classes), int)
            for on_host in self._sampler(nights).sweep(
                self._training.batch, MOST_VALIDATION_BATCHES
            ):
                batch = on_host.to(self._ranks.device)
                predictions = self._network(batch)
                losses.append(
                    float(
                        stage_loss(predictions, batch, self._stage_weights) + predictions.extra_loss
                    )
                )
                probabilities = (
                    self._network.first_answer(allowed_logits(predictions, batch)).cpu().numpy()
                )
                chosen = merge_probabilities(probabilities, classes).argmax(-1).ravel()
                confusion += confusion_matrix(
                    merge_stages(on_host.stages.numpy().ravel(), classes), chosen, classes
                )
            coarse = f", {classes} classes" if classes < 5 else ""
            scores[f"validation kappa, {group}{coarse}"] = round(cohen_kappa(confusion), 4)
        loss = self._ranks.leaders_value(float(np.mean(losses)))
        if not math.isfinite(loss):
            raise self._diverged("The validation loss is not finite")

        progress, training = self._progress, self._training
        improved = loss < progress.best_loss
        progress.stale_validations = 0 if improved else progress.stale_validations + 1
        if training.schedule == "plateau" and not improved:
            progress.halvings += progress.stale_validations % training.decay_passes == 0
        if improved:
            progress.best_loss = loss
        if improved or not training.patience:
            progress.scores = scores
            self._save_model()
        return {"validation/loss": loss} | {
            name.replace(" ", "/", 1): value for name, value in scores.items()
        }

    def _save_model(self) -> None:
        if self._ranks.leads:
            Checkpoint(self._recipe, self._network.state_dict(), self._progress.scores).save(
                self._folder / MODEL_FILE
            )

    def _save(self) -> None:
        self._ranks.share_buffers(self._network)
        if not self._ranks.leads:
            return
        if not self._progress.scores:
            self._save_model()
        resume = {
            "progress": asdict(self._progress),
            "optimiser": self._optimiser.state_dict(),
            "scaler": self._scaler.state_dict(),
        }
        losses = [loss if math.isfinite(loss) else None for loss in self._progress.losses]
        (self._folder / HISTORY_FILE).write_text(json.dumps({"format": 1, "loss": losses}))
        Checkpoint(self._recipe, self._network.state_dict(), resume=resume).save(
            self._folder / LAST_FILE
        )

    def _restore(self, last: Checkpoint) -> None:
        self._network.load_state_dict(last.weights)
        self._optimiser.load_state_dict(last.resume["optimiser"])
        if last.resume["scaler"]:  # empty from a CPU, which a GPU's scaler would refuse
            self._scaler.load_state_dict(last.resume["scaler"])
        self._progress = Progress(**last.resume["progress"])
