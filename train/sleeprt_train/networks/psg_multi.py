"""Five CNNs over a 90 s window: one for each EEG and EOG channel, and one for all signals.

The paper's layers are in a supplement that we lack; these are our own.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleeprt.sleep import Conditioning, kind_of
from sleeprt_train.data.batches import Batch
from sleeprt_train.networks.base import Network, Predictions, on_present
from sleeprt_train.networks.spectral import FrameEncoder, Spectrogram

_WEIGHT_OF_KIND = {"eeg": 1.0, "eog": 0.7}
_WEIGHT_OF_ALL = 1.5


class PsgMulti(Network):
    """Each epoch is encoded once. The state holds every member's last two embeddings."""

    answers = 2
    window_epochs = 3
    spectrogram: Spectrogram

    def __init__(
        self, conditioning: Conditioning, width: int = 64, dropout: float = 0.2, twins: bool = False
    ) -> None:
        super().__init__(conditioning)
        if self.roles[-1] != "emg":
            raise ValueError("psg_multi needs emg as its last role")
        self.width, self.n_members = width, len(self.roles)
        self.state_size = 2 * self.n_members * (width + 1)
        self.spectrogram = Spectrogram(conditioning)
        # With `twins`, the two EEG members share their weights, as do the two EOG members.
        names = [kind_of(role) if twins else role for role in self.roles[:-1]] + ["all"]
        encoders, heads = {}, {}
        for name in dict.fromkeys(names):
            n_signals = len(self.roles) if name == "all" else 1
            encoders[name] = FrameEncoder(n_signals, self.spectrogram.n_bands, width, dropout)
            heads[name] = nn.Sequential(
                nn.Dropout(dropout), nn.Linear(3 * width, width), nn.ReLU(), nn.Linear(width, 5)
            )
        self.encoders = nn.ModuleList(encoders[name] for name in names)
        self.heads = nn.ModuleList(heads[name] for name in names)
        self.weights: Tensor
        weights = [_WEIGHT_OF_KIND[kind_of(role)] for role in self.roles[:-1]] + [_WEIGHT_OF_ALL]
        self.register_buffer("weights", torch.tensor(weights))

    @staticmethod
    def _working(present: Tensor) -> Tensor:
        """The member for all signals learns to do without any of them, so it works while another
        does.
        """
        return torch.cat((present[..., :-1], present[..., :-1].amax(-1, keepdim=True)), dim=-1)

    def _logits(self, before: Tensor, middle: Tensor, after: Tensor) -> Tensor:
        window = torch.cat((before, middle, after), dim=-1)
        return torch.stack([head(window[..., at, :]) for at, head in enumerate(self.heads)], dim=-2)

    def _vote(self, logits: Tensor, working: Tensor) -> Tensor:
        weights = (working * self.weights + 1e-4)[..., None]
        return (logits.softmax(-1) * weights).sum(-2) / weights.sum(-2)

    def forward(self, batch: Batch) -> Predictions:
        signal = self.prepared(batch.signal, batch.present)
        spectra = self.spectrogram.of_runs(signal, batch.present, are_powers=batch.embedded)
        working = self._working(batch.present)
        inputs = [*spectra.unbind(2)[:-1], spectra.flatten(2, 3)]
        middle = torch.stack(
            [
                on_present(e, inputs[at], working[..., at], self.width)
                for at, e in enumerate(self.encoders)
            ],
            dim=2,
        )
        padded = functional.pad(middle, (0, 0, 0, 0, 1, 1))
        final = self._logits(padded[:, :-2], middle, padded[:, 2:])
        provisional = self._logits(padded[:, :-2], middle, torch.zeros_like(middle))
        together = self._vote(final, working).log()[:, :, None]
        weights = torch.cat((0.2 * working[..., -1:], working, 0.5 * working), dim=-1)
        return Predictions(torch.cat((together, final, provisional), dim=2), weights)

    def step(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        found = self.spectrogram(self.prepared(signal, present).reshape(-1, signal.shape[-1]))
        spectra = found.reshape(-1, self.n_members, *found.shape[1:]) * present[:, :, None, None]
        inputs = [*(spectra[:, at] for at in range(self.n_members - 1)), spectra.flatten(1, 2)]
        working = self._working(present)[..., None]
        embeddings = torch.stack(
            [encoder(inputs[at]) for at, encoder in enumerate(self.encoders)], dim=1
        )
        newest = torch.cat((embeddings * working, working), dim=-1)[:, None]
        earlier = state.reshape(-1, 2, self.n_members, self.width + 1)
        # Row 0 is the newest epoch, with nothing after it yet; row 1 is the one before, now
        # complete.
        middle = torch.cat((newest, earlier[:, :1]), dim=1)
        after = torch.cat((newest * 0, newest), dim=1)
        logits = self._logits(earlier[..., :-1], middle[..., :-1], after[..., :-1])
        return self._vote(logits, middle[..., -1]), middle.flatten(1)
