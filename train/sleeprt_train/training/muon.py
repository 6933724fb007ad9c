"""Muon (Jordan and others, 2024), which trains small networks in far fewer steps than Adam.

PyTorch's own takes no convolutions, and older releases have none.
"""

from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_QUINTIC = (3.4445, -4.7750, 2.0315)
_FEWEST_ROWS = 8  # a layer that gives the five logits does better with Adam


def _orthogonal(matrix: Tensor) -> Tensor:
    """The same singular vectors, with all singular values near 1."""
    tall = matrix.shape[0] > matrix.shape[1]
    wide: Tensor = (matrix.T if tall else matrix) / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = wide @ wide.T
        wide = _QUINTIC[0] * wide + (_QUINTIC[1] * gram + _QUINTIC[2] * gram @ gram) @ wide
    return wide.T if tall else wide


class Muon(torch.optim.AdamW):
    """Weight matrices step along their orthogonalised momentum, as far as Adam would.

    All else is left to AdamW.
    """

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for weights in group["params"]:
            if weights.grad is None or min(len(weights), weights[0].numel()) < _FEWEST_ROWS:
                continue
            if not self.state[weights]:  # AdamW restores no state that lacks a step
                self.state[weights] = {
                    "step": torch.zeros(()),
                    "momentum": torch.zeros_like(weights),
                }
            momentum = self.state[weights]["momentum"]
            momentum.lerp_(weights.grad, 1 - _MOMENTUM)
            direction = _orthogonal(weights.grad.lerp(momentum, _MOMENTUM).flatten(1))
            weights.mul_(1 - group["lr"] * group["weight_decay"])
            weights.sub_(
                direction.reshape_as(weights), alpha=group["lr"] * 0.2 * max(direction.shape) ** 0.5
            )
            weights.grad = None
        return super().step(closure)
