"""An epoch as a log spectrogram, and a small CNN over it.

Band powers ignore polarity and learn from few real epochs, which matters when most of the training data is
simulated. The transform is a matrix product, because TensorRT has no STFT.
"""

import numpy as np
import torch
from torch import Tensor, nn

from sleeprt.card import Conditioning

_CENTRES_HZ = (0.5, 1, 1.5, 2, 2.75, *np.arange(3.5, 15).tolist(), 16, 18, 20.5, 23.5, 27, 30)
N_BANDS = len(_CENTRES_HZ)
_FLOOR = 2e-4


class Spectrogram(nn.Module):
    """(n, samples) to (n, bands, frames): 2 s frames, one a second."""

    basis: Tensor
    bands: Tensor

    def __init__(self, conditioning: Conditioning) -> None:
        super().__init__()
        self.hop = round(conditioning.rate_hz)
        self.n_seconds = conditioning.epoch_samples // self.hop
        hz = np.arange(1, 61) / 2
        phase = 2 * np.pi * np.outer(hz, np.arange(2 * self.hop) / conditioning.rate_hz)
        basis = np.concatenate((np.cos(phase), np.sin(phase))) * np.hanning(2 * self.hop + 2)[1:-1] / self.hop**0.5
        triangles = np.stack([np.interp(hz, _CENTRES_HZ, row) for row in np.eye(N_BANDS)])
        bands = np.tile(triangles / triangles.sum(axis=1, keepdims=True), 2)
        self.register_buffer("basis", torch.tensor(basis, dtype=torch.float32), persistent=False)
        self.register_buffer("bands", torch.tensor(bands, dtype=torch.float32), persistent=False)

    def forward(self, signal: Tensor) -> Tensor:
        with torch.autocast(signal.device.type, enabled=False):  # powers span more than half precision holds
            seconds = signal[:, : self.n_seconds * self.hop].float().reshape(-1, self.n_seconds, self.hop)
            parts = torch.cat((seconds[:, :-1], seconds[:, 1:]), dim=2) @ self.basis.T
            power = ((parts * parts) @ self.bands.T).transpose(1, 2)
            return (power + _FLOOR).log()


class FrameEncoder(nn.Module):
    """(n, signals x bands, frames) to (n, width)."""

    def __init__(self, n_signals: int, width: int, dropout: float) -> None:
        super().__init__()
        self.n_signals = n_signals
        n_in = n_signals * N_BANDS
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
        by_signal = spectrum.reshape(-1, self.n_signals, N_BANDS)
        level = by_signal.mean(-1, keepdim=True)
        shape = (by_signal - level).reshape(-1, self.n_signals * N_BANDS, 1)
        steady = self.shape(shape) + self.level(level[:, :, 0])[:, :, None]
        frames = self.frames(self.changes(spectrogram - spectrum) + steady)
        encoded: Tensor = self.out(torch.cat((frames.mean(-1), frames.amax(-1)), dim=1))
        return encoded


def spectrograms(spectrogram: Spectrogram, signal: Tensor, present: Tensor) -> Tensor:
    """(..., roles, samples) to (..., roles, bands, frames), with zeros for absent signals."""
    flat, rows = signal.flatten(0, -2), present.flatten().nonzero()[:, 0]
    found = spectrogram(flat[rows])
    whole: Tensor = found.new_zeros(len(flat), *found.shape[1:]).index_copy(0, rows, found)
    return whole.unflatten(0, present.shape)  # type: ignore[no-any-return]
