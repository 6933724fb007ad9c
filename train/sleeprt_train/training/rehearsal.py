"""While it learns a new rig, a model is held to its parent's answers on ordinary signal.

Without this, three nights of an unusual amplifier cost 0.2 kappa and more on every other. Simulated
signal will do, since it is the parent that gives the answers and not the simulator.
"""

from copy import deepcopy
from functools import partial

import torch
from torch import Tensor, nn

from sleeprt.sleep import Conditioning
from sleeprt_train.data.batches import Batch
from sleeprt_train.data.night import Night
from sleeprt_train.data.stand_in import stand_in_night
from sleeprt_train.networks.base import Network
from sleeprt_train.training.loss import divergence

_NIGHTS, _EPOCHS = 32, 48
_FIRST_SEED = 1000  # beyond those that check an export
_SITES = ("central", "frontal", "occipital", "forehead")


def rehearsal_nights(conditioning: Conditioning) -> list[Night]:
    """Three in four have one lead alone, from each site in turn."""

    def night(at: int) -> Night:
        site = _SITES[at // 4 % len(_SITES)] if at % 4 else None
        read = partial(stand_in_night, conditioning, _FIRST_SEED + at, _EPOCHS, site)
        return Night(f"rehearsal {at}", "rehearsal", str(at), f"{_EPOCHS} {site}", read)

    return [night(at) for at in range(_NIGHTS)]


class Rehearsal:
    def __init__(self, parent: Network) -> None:
        self._parent = deepcopy(parent).eval().requires_grad_(False)

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        """The divergence from the parent, with dropout off in both."""
        for layer in model.modules():
            layer.training = isinstance(
                layer, nn.GRU
            )  # cuDNN has no GRU gradient in evaluation mode
        with torch.no_grad():
            theirs = self._parent(batch)
        return divergence(theirs.logits, model(batch).logits, theirs.weights)
