"""An epoch as a log spectrogram, and a small CNN over it.

Band powers ignore polarity and learn from few real epochs, which matters when much of the training
data is simulated. The transform is a matrix product, because TensorRT has no STFT.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from sleeprt.base import Floats
from sleeprt.sleep import Conditioning
from sleeprt_train.data.augment_powers import ROW_HZ

_CENTRES_HZ = (0.5, 1, 1.5, 2, 2.75, *np.arange(3.5, 15).tolist(), 16, 18, 20.5, 23.5, 27, 30)
_PEAK_EDGES_HZ = (0, 4, 8, 12, 16, 32)
_FLOOR = 2e-4


class BandPowers(nn.Module):
    """(n, samples) to (n, bands, frames).

    Frames are `overlap` hops long, and `bands` weighs the frequencies.
    """

    basis: Tensor
    bands: Tensor
    hops_of_frames: Tensor

    def __init__(
        self, conditioning: Conditioning, hop: int, overlap: int, hz: Floats, bands: Floats
    ) -> None:
        super().__init__()
        self.hop, self.overlap, self.n_hops = hop, overlap, conditioning.epoch_samples // hop
        self.spare, self.n_frames = conditioning.epoch_samples % hop, self.n_hops - overlap + 1
        order = (torch.arange(self.n_frames)[:, None] + torch.arange(overlap)).flatten()
        self.register_buffer("hops_of_frames", order, persistent=False)
        length = hop * overlap
        phase = 2 * np.pi * np.outer(hz, np.arange(length) / conditioning.rate_hz)
        basis = (
            np.concatenate((np.cos(phase), np.sin(phase)))
            * np.hanning(length + 2)[1:-1]
            / (length / 2) ** 0.5
        )
        means = np.tile(bands / bands.sum(axis=1, keepdims=True), 2)
        self.register_buffer("basis", torch.tensor(basis, dtype=torch.float32), persistent=False)
        self.register_buffer("bands", torch.tensor(means, dtype=torch.float32), persistent=False)

    def forward(self, signal: Tensor) -> Tensor:
        whole_hops = signal[:, : -self.spare] if self.spare else signal
        hops = whole_hops.reshape(-1, self.n_hops, self.hop)
        frames = hops[:, self.hops_of_frames].reshape(-1, self.n_frames, self.hop * self.overlap)
        parts = frames @ self.basis.T
        return ((parts * parts) @ self.bands.T).transpose(1, 2)


class Spectrogram(nn.Module):
    """Log power in 2 s frames, one a second.

    With `peaks`, five more rows hold each frame's highest power over half a second. A spindle or a
    rapid eye movement is lost in a longer average.
    """

    def __init__(self, conditioning: Conditioning, *, peaks: bool = False) -> None:
        super().__init__()
        second, hz = round(conditioning.rate_hz), np.arange(1, 61) / 2
        triangles = np.stack([np.interp(hz, _CENTRES_HZ, row) for row in np.eye(len(_CENTRES_HZ))])
        self.steady = BandPowers(conditioning, second, 2, hz, triangles)
        self.n_samples, self.n_frames = conditioning.epoch_samples, self.steady.n_frames
        self.n_bands, self.brief = len(triangles), None
        shares = [np.interp(ROW_HZ, hz, row, 0, 0) for row in triangles]
        if peaks:
            if conditioning.epoch_samples % 240:
                raise ValueError("epoch_samples must be a multiple of 240")
            hz = np.arange(0.0, 32, 2)
            steps = np.eye(len(_PEAK_EDGES_HZ) - 1)[np.digitize(hz, _PEAK_EDGES_HZ) - 1].T
            self.brief = BandPowers(conditioning, second // 8, 4, hz, steps)
            self.n_bands += len(steps)
            shares += [
                np.interp(ROW_HZ, hz, row, 0, 0) * (ROW_HZ > 0) / (ROW_HZ + 1) for row in steps
            ]
        self.row_shares = torch.tensor(
            np.array([row / row.sum() for row in shares]), dtype=torch.float32
        )

    def power(self, signal: Tensor) -> Tensor:
        with torch.autocast(
            signal.device.type, enabled=False
        ):  # powers span more than half precision holds
            power: Tensor = self.steady(signal.float())
            if self.brief is not None:
                power = torch.cat(
                    (power, functional.max_pool1d(self.brief(signal.float()), 16, 8, 2)), dim=1
                )
            return power

    def forward(self, signal: Tensor) -> Tensor:
        return (self.power(signal) + _FLOOR).log()

    def of_runs(self, signal: Tensor, present: Tensor, *, are_powers: bool) -> Tensor:
        """(..., roles, samples) or their powers to (..., roles, bands, frames), with zeros for
        absent signals.
        """
        flat, rows = signal.flatten(0, present.dim() - 1), present.flatten().nonzero()[:, 0]
        found = (flat[rows] + _FLOOR).log() if are_powers else self(flat[rows])
        whole: Tensor = found.new_zeros(len(flat), *found.shape[1:]).index_copy(0, rows, found)
        return whole.view(*present.shape, *found.shape[1:])


class FrameEncoder(nn.Module):
    """(n, signals x bands, frames) to (n, width)."""

    def __init__(self, n_signals: int, n_bands: int, width: int, dropout: float) -> None:
        super().__init__()
        self.n_signals, self.n_bands = n_signals, n_bands
        n_in = n_signals * n_bands
        self.changes = nn.Conv1d(n_in, width, 3, padding=1, bias=False)
        self.shape = nn.Conv1d(n_in, width, 1, bias=False)
        self.level = nn.Linear(n_signals, width, bias=False)
        self.frames = nn.Sequential(
            nn.BatchNorm1d(width),
            nn.ReLU(),
            nn.Conv1d(width, width, 3, stride=2, bias=False),
            nn.BatchNorm1d(width),
            nn.ReLU(),
            nn.Conv1d(width, width, 3, padding=1, bias=False),
            nn.BatchNorm1d(width),
            nn.ReLU(),
        )
        self.out = nn.Sequential(nn.Dropout(dropout), nn.Linear(2 * width, width), nn.ReLU())

    def forward(self, spectrogram: Tensor) -> Tensor:
        # Three views, from the least to the most dependent on the amplifier and the scaling.
        spectrum = spectrogram.mean(-1, keepdim=True)
        by_signal = spectrum.reshape(-1, self.n_signals, self.n_bands)
        level = by_signal.mean(-1, keepdim=True)
        shape = (by_signal - level).reshape(-1, self.n_signals * self.n_bands, 1)
        steady = self.shape(shape) + self.level(level[:, :, 0])[:, :, None]
        if self.training:
            frames = self._as_images(spectrogram - spectrum, steady)
        else:
            frames = self.frames(self.changes(spectrogram - spectrum) + steady)
        encoded: Tensor = self.out(torch.cat((frames.mean(-1), frames.amax(-1)), dim=1))
        return encoded

    def _as_images(self, changes: Tensor, steady: Tensor) -> Tensor:
        """The same layers in channels-last layout, which trains a third faster on a CPU."""

        def apply(layer: nn.Module, image: Tensor) -> Tensor:
            if isinstance(layer, nn.Conv1d):
                stride, padding = (1, layer.stride[0]), (0, int(layer.padding[0]))
                return functional.conv2d(image, layer.weight[:, :, None], None, stride, padding)
            if isinstance(layer, nn.BatchNorm1d):
                kept = layer.running_mean, layer.running_var
                return functional.batch_norm(
                    image, *kept, layer.weight, layer.bias, layer.training, layer.momentum or 0.0
                )
            return image.relu_()

        image = apply(
            self.changes, changes[:, :, None].contiguous(memory_format=torch.channels_last)
        )
        image = image + steady[..., None]
        for layer in self.frames:
            image = apply(layer, image)
        return image[:, :, 0]
