"""Cross-entropy over the stages that each run's source holds."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from sleeprt.sleep import N2, N3, W, kind_of
from sleeprt_train.data.batches import LABEL_SHARES, Batch
from sleeprt_train.networks.base import Predictions
from sleeprt_train.recipe import Training

_EARLY_N3_EPOCHS = 12


def allowed_logits(predictions: Predictions, batch: Batch) -> Tensor:
    return predictions.logits.float().masked_fill(~batch.allowed[:, None, None], -1e4)


def inverse_frequency(counts: Tensor) -> Tensor:
    return counts.sum() / counts.clamp(min=1) / 5


def _stage_shares(batch: Batch) -> Tensor:
    """(runs, epochs, 5); zeros where unscored."""
    shares = torch.tensor(LABEL_SHARES, dtype=torch.float32, device=batch.stages.device)
    return shares[batch.stages] * (batch.stages >= 0)[..., None]


def batch_stage_weights(batch: Batch) -> Tensor:
    return inverse_frequency(_stage_shares(batch).sum((0, 1)))


def context_weights(batch: Batch, roles: Sequence[str], training: Training) -> Tensor:
    """(runs, epochs): factors on the loss that depend on more than the stage."""
    others = torch.tensor(
        [kind_of(role) != kind_of(roles[0]) for role in roles], device=batch.present.device
    )
    eeg_only = (batch.present * others).amax(-1) == 0
    seen_n2 = functional.pad((batch.stages == N2) * batch.present.amax(-1), (_EARLY_N3_EPOCHS, 0))
    after_n2 = seen_n2.unfold(1, _EARLY_N3_EPOCHS + 1, 1).amax(-1) > 0
    is_wake, is_n3 = batch.stages == W, batch.stages == N3
    low_passed: Tensor | float = 1.0
    if batch.beta_lost is not None:
        low_passed = training.low_pass_wake_weight ** (
            batch.beta_lost.to(is_wake.device)[:, None] * is_wake
        )
    return (
        low_passed
        * torch.where(is_wake & eeg_only, training.eeg_only_wake_weight, 1.0)
        * torch.where(is_n3 & eeg_only, training.eeg_only_n3_weight, 1.0)
        * torch.where(is_n3 & after_n2, training.early_n3_weight, 1.0)
    )


def stage_loss(
    predictions: Predictions, batch: Batch, stage_weights: Tensor, smoothing: float = 0.0
) -> Tensor:
    """The weighted mean over scored epochs and heads.

    A coarse label's probability is the sum of its stages'.
    """
    log_odds = allowed_logits(predictions, batch).log_softmax(-1)
    shares, allowed = _stage_shares(batch), batch.allowed[:, None, None].float()
    of_label = log_odds.masked_fill(shares[:, :, None] == 0, -1e9).logsumexp(-1)
    of_any = (log_odds * allowed).sum(-1) / allowed.sum(-1)
    weights = predictions.weights * (shares * stage_weights).sum(-1, keepdim=True)
    return -(
        ((1 - smoothing) * of_label + smoothing * of_any) * weights
    ).sum() / weights.sum().clamp(min=1e-9)


def divergence(wanted: Tensor, given: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean Kullback-Leibler divergence between two sets of logits."""
    wanted, given = wanted.float().log_softmax(-1), given.float().log_softmax(-1)
    return ((wanted.exp() * (wanted - given)).sum(-1) * weights).sum() / weights.sum().clamp(
        min=1e-9
    )
