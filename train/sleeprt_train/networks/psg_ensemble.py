"""The family of plain CNNs searched by TPE, and the vote of several."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sleeprt.sleep import Conditioning
from sleeprt_train.data.batches import Batch
from sleeprt_train.networks.base import EpochClassifier, Network, Predictions, as_image, wide_conv

MAX_FILTERS = 1024


def _convolution(n_in: int, n_out: int, kernel: int, rank: int) -> list[nn.Module]:
    """With a `rank`, a wide kernel is held as a product of three narrow ones, with nothing in
    between.
    """
    factored = 0 < 2 * rank <= n_in
    conv = wide_conv(rank, rank, kernel) if factored else wide_conv(n_in, n_out, kernel)
    layers: list[nn.Module] = [conv]
    if kernel % 2 == 0:  # same padding is uneven here
        conv.padding = (0, 0)
        layers.insert(0, nn.ZeroPad2d((kernel // 2 - 1, kernel // 2, 0, 0)))
    return [wide_conv(n_in, rank, 1), *layers, wide_conv(rank, n_out, 1)] if factored else layers


class PsgCnn(EpochClassifier):
    def __init__(
        self,
        conditioning: Conditioning,
        blocks: int = 7,
        kernel: int = 6,
        filters: int = 16,
        dropout: float = 0.3,
        rank: int = 0,
    ) -> None:
        super().__init__(conditioning)
        layers: list[nn.Module] = []
        width = len(self.roles)
        for block in range(blocks):
            n_out = min(filters << block, MAX_FILTERS)
            layers += [
                *_convolution(width, n_out, kernel, rank),
                nn.BatchNorm2d(n_out),
                nn.ReLU(),
                nn.AvgPool2d((1, 2)),
            ]
            width = n_out
        self.body = nn.Sequential(
            *layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Dropout(dropout)
        )
        self.dense = nn.Linear(width, 5)

    def classify(self, signal: Tensor) -> Tensor:
        logits: Tensor = self.dense(self.body(as_image(signal)))
        return logits


class PsgEnsemble(Network):
    """A third output holds the members' votes.

    They train one by one, or together if they share teachers.
    """

    def __init__(self, conditioning: Conditioning, members: Sequence[Mapping[str, Any]]) -> None:
        super().__init__(conditioning)
        self.standardise = None  # each member has its own
        shapes = [
            {key: value for key, value in member.items() if key != "learning_rate"}
            for member in members
        ]
        self.members = nn.ModuleList(PsgCnn(conditioning, **shape) for shape in shapes)

    def forward(self, batch: Batch) -> Predictions:
        each = [member(batch) for member in self.members]
        return Predictions(
            torch.cat([one.logits for one in each], 2), torch.cat([one.weights for one in each], 2)
        )

    def first_answer(self, logits: Tensor) -> Tensor:
        return logits.softmax(-1).mean(2)

    def step(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        each = torch.stack(
            [m.step(signal, present, state)[0] for m in self.members if isinstance(m, PsgCnn)]
        )
        votes = (each == each.amax(-1, keepdim=True)).to(each.dtype).sum(0)
        return each.mean(0), state, votes
