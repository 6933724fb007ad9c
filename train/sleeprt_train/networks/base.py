"""What the trainer and the exporter need from every network."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor, nn

from sleeprt.sleep import Conditioning
from sleeprt_train.data.batches import Batch
from sleeprt_train.networks.spectral import Spectrogram


@dataclass(frozen=True)
class Predictions:
    """Several heads' logits for every epoch."""

    logits: Tensor  # (runs, epochs, heads, 5)
    weights: Tensor  # (runs, epochs, heads): each head's weight in the loss
    extra_loss: Tensor | float = 0.0


class Network(nn.Module):
    """`forward` trains on runs of epochs; `step` is the same function, one epoch at a time."""

    state_size = 1  # a network with no memory passes one unused value through
    answers = 1
    window_epochs = 1
    pads_left = False
    has_lean_step = False

    def __init__(self, conditioning: Conditioning) -> None:
        super().__init__()
        self.roles = conditioning.roles
        self.spectrogram: Spectrogram | None = None
        self.standardise = Standardise(len(self.roles)) if conditioning.scale == "none" else None

    def forward(self, batch: Batch) -> Predictions:
        raise NotImplementedError

    def first_answer(self, logits: Tensor) -> Tensor:
        """The probabilities (runs, epochs, 5) that validation scores, from every head's logits."""
        return logits[:, :, 0].softmax(-1)

    def step(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        """Gives probabilities (batch, answers, 5), newest epoch first, then the next state."""
        raise NotImplementedError

    def lean_step(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        """A faster `step`, for one bed with the main role alone. It may give fewer answers."""
        raise NotImplementedError

    def prepared(self, signal: Tensor, present: Tensor) -> Tensor:
        return (
            signal
            if self.standardise is None
            else cast(Tensor, self.standardise(signal)) * present[..., None]
        )


class Standardise(nn.Module):
    """The training set's mean and SD for each signal, as two of the papers use."""

    mean: Tensor
    sd: Tensor

    def __init__(self, n_roles: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(n_roles, 1))
        self.register_buffer("sd", torch.ones(n_roles, 1))

    def forward(self, signal: Tensor) -> Tensor:
        return (signal - self.mean) / self.sd


class EpochClassifier(Network):
    """A network that sees one epoch and remembers nothing."""

    def classify(self, signal: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, batch: Batch) -> Predictions:
        logits = self.classify(self.prepared(batch.signal, batch.present).flatten(0, 1))
        return Predictions(
            logits.view(*batch.stages.shape, 1, 5), batch.present.amax(-1, keepdim=True)
        )

    def step(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        return self.classify(self.prepared(signal, present)).softmax(-1)[:, None], state


def on_present(encoder: nn.Module, inputs: Tensor, present: Tensor, width: int) -> Tensor:
    """Encode only the rows that hold signal; the rest are zero.

    This spares time and batch-norm statistics.
    """
    rows = present.flatten().nonzero()[:, 0]
    encoded = inputs.new_zeros(present.numel(), width)
    if len(rows):
        chosen = inputs.flatten(0, present.dim() - 1)[rows]
        encoded = encoded.index_copy(0, rows, encoder(chosen).to(encoded.dtype))
    return encoded.view(*present.shape, width)


def wide_conv(n_in: int, n_out: int, kernel: int, *, bias: bool = False) -> nn.Conv2d:
    """A same-padded 1-D convolution held as 2-D, for which CPUs, TensorRT and int8 have faster
    kernels.
    """
    return nn.Conv2d(n_in, n_out, (1, kernel), padding=(0, kernel // 2), bias=bias)


def as_image(signal: Tensor) -> Tensor:
    image = signal[:, :, None]
    return (
        image
        if torch.onnx.is_in_onnx_export()
        else image.contiguous(memory_format=torch.channels_last)
    )
