"""Soft labels: trained models' probabilities for each augmented epoch.

Unlike stages, they cannot be memorised.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sleeprt.base import Floats, InputError
from sleeprt.conditioning import causal_response
from sleeprt.sleep import Conditioning, kind_of
from sleeprt_train.checkpoint import load_checkpoint
from sleeprt_train.data.batches import Batch
from sleeprt_train.recipe import Recipe

_LEAST_GAIN = 1e-3  # what the student's filter removed cannot be restored
_LEAST_PROBABILITY = 1e-12


class Teacher:
    """One of the student's own shape teaches every head.

    Any other gives its first answer for each epoch alone.
    """

    def __init__(self, name: str, student: Recipe, device: torch.device | str = "cpu") -> None:
        checkpoint = load_checkpoint(name)
        self.recipe, self._network = checkpoint.recipe, checkpoint.network().to(device)
        self._theirs = theirs = self.recipe.resolved_conditioning()
        self._ours = ours = student.resolved_conditioning()
        self._is_alike = (self.recipe.network, self.recipe.model, theirs) == (
            student.network,
            student.model,
            ours,
        )
        if self._is_alike:
            return
        if student.build().window_epochs != 1:
            raise InputError(
                f"{student.network} learns only from teachers of its own shape and conditioning, "
                f"and {name} differs. Take it out of training.teachers."
            )
        if lacking := [role for role in theirs.roles if role not in ours.roles]:
            raise InputError(
                f"The teacher {name} needs {' and '.join(lacking)}, which {student.network} does "
                "not read. Take it out of training.teachers."
            )
        for key in ("scale", "shared_scale"):
            if getattr(theirs, key) != getattr(ours, key):
                raise InputError(
                    f"The teacher {name} scales its signal otherwise than the recipe does. Add "
                    f"--set signal.{key}={str(getattr(theirs, key)).lower()}, or take it out of "
                    "training.teachers."
                )

    @torch.no_grad()
    def log_probabilities(self, batch: Batch) -> Tensor:
        """(runs, epochs, heads, 5)."""
        if self._is_alike:
            logits: Tensor = self._network(batch).logits
            return logits.log_softmax(-1)
        theirs = reconditioned(batch, self._ours, self._theirs)
        signal, present = theirs.signal.flatten(0, 1), theirs.present.flatten(0, 1)
        answers = self._network.step(
            signal, present, signal.new_zeros(len(signal), self._network.state_size)
        )[0]
        return answers[:, 0].clamp(min=_LEAST_PROBABILITY).log().view(*batch.stages.shape, 1, 5)


def soft_labels(teachers: Sequence[Teacher], batch: Batch) -> Tensor:
    """Logits: the mean of the teachers' log probabilities."""
    return torch.stack(
        torch.broadcast_tensors(*(each.log_probabilities(batch) for each in teachers))
    ).mean(0)


def reconditioned(batch: Batch, ours: Conditioning, theirs: Conditioning) -> Batch:
    """With their roles, rate and filters.

    A second lead for which they have no role replaces an absent first.
    """
    rows = [ours.roles.index(role) for role in theirs.roles]
    signal, present = batch.signal[:, :, rows], batch.present[:, :, rows]
    for row, role in enumerate(ours.roles):
        if role not in theirs.roles and kind_of(role) in theirs.roles:
            first = theirs.roles.index(kind_of(role))
            is_absent = present[:, :, first] == 0
            signal[:, :, first][is_absent] = batch.signal[:, :, row][is_absent]
            present[:, :, first][is_absent] = batch.present[:, :, row][is_absent]
    n_bins = min(ours.epoch_samples, theirs.epoch_samples) // 2 + 1
    gains = [
        _gains(theirs, role, n_bins) / _gains(ours, role, n_bins).clip(_LEAST_GAIN)
        for role in theirs.roles
    ]
    spectra = torch.fft.rfft(signal, norm="forward")[..., :n_bins] * signal.new_tensor(
        np.stack(gains)
    )
    return replace(
        batch,
        signal=torch.fft.irfft(spectra, theirs.epoch_samples, norm="forward"),
        present=present,
    )


def _gains(conditioning: Conditioning, role: str, n_bins: int) -> Floats:
    """Of a role's filters, in an epoch's FFT bins. The runtime's bins are those of 1.5 epochs."""
    response = np.abs(
        causal_response(
            conditioning.bands[conditioning.roles.index(role)], conditioning.epoch_samples
        )
    )
    gains: Floats = np.interp(1.5 * np.arange(n_bins), np.arange(len(response)), response)
    return gains
