"""The default model: a spectral CNN for each channel, and a one-way GRU over the night."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleeprt.sleep import Conditioning, kind_of
from sleeprt_train.data.batches import Batch
from sleeprt_train.networks.base import Network, Predictions, on_present
from sleeprt_train.networks.spectral import FrameEncoder, Spectrogram


class EegCrnn(Network):
    """A second, backward GRU over the last few epochs revises earlier answers. The first answer
    needs neither it nor any later epoch."""

    window_epochs = 0
    spectrogram: Spectrogram

    def __init__(
        self,
        conditioning: Conditioning,
        width: int = 64,
        memory: int = 48,
        revisions: int = 6,
        dropout: float = 0.3,
    ) -> None:
        super().__init__(conditioning)
        self.width, self.memory, self.answers = width, memory, revisions + 1
        self.has_lean_step = self.standardise is None
        self.state_size = revisions * 2 * memory
        kinds = [kind_of(role) for role in self.roles]
        self.n_head = sum(kind != "emg" for kind in kinds)
        if kinds[self.n_head :] != ["emg"] or revisions < 1:
            raise ValueError("eeg_crnn needs at least one revision, and emg as its last role")
        self.spectrogram = Spectrogram(conditioning, peaks=True)
        self.head_encoder = FrameEncoder(1, self.spectrogram.n_bands, width, dropout)
        self.chin_encoder = FrameEncoder(1, self.spectrogram.n_bands, 16, dropout)
        self.is_eeg: Tensor
        self.register_buffer(
            "is_eeg", torch.tensor([float(k == "eeg") for k in kinds[:-1]]), persistent=False
        )
        self.fuse = nn.Sequential(nn.Linear(2 * width + 16, memory), nn.Tanh())
        self.forward_gru = nn.GRU(memory, memory, batch_first=True)
        self.backward_gru = nn.GRU(2 * memory, memory // 2, batch_first=True)
        self.alone = nn.Linear(memory, 5)
        self.first = nn.Linear(2 * memory, 5)
        self.revise = nn.Linear(memory // 2, 5)

    def _fused(self, head: Tensor, chin: Tensor, present: Tensor) -> Tensor:
        shares = present[..., None, :-1] * torch.stack((self.is_eeg, 1 - self.is_eeg))
        by_kind = (shares / shares.sum(-1, keepdim=True).clamp(min=1)) @ head
        fused: Tensor = self.fuse(
            torch.cat((by_kind.flatten(-2), chin * present[..., -1:]), dim=-1)
        )
        return fused

    def _corrections(self, newest_first: Tensor) -> Tensor:
        corrections: Tensor = self.revise(self.backward_gru(newest_first)[0][:, 1:])
        return corrections

    def forward(self, batch: Batch) -> Predictions:
        present = batch.present
        spectra = self.spectrogram.of_runs(
            self.prepared(batch.signal, present), present, are_powers=batch.embedded
        )
        head = on_present(self.head_encoder, spectra[:, :, :-1], present[..., :-1], self.width)
        fused = self._fused(
            head, on_present(self.chin_encoder, spectra[:, :, -1], present[..., -1], 16), present
        )
        seen = torch.cat((fused, self.forward_gru(fused)[0]), dim=-1)
        first = self.first(seen)

        n_runs, n_epochs = batch.stages.shape
        lags = range(1, self.answers)
        windows = functional.pad(seen, (0, 0, len(lags), 0)).unfold(1, self.answers, 1).flip(-1)
        corrections = self._corrections(windows.flatten(0, 1).transpose(1, 2)).view(
            n_runs, n_epochs, -1, 5
        )
        revised = [first + corrections[:, :, lag - 1].roll(-lag, dims=1) for lag in lags]
        at = torch.arange(n_epochs, device=first.device)
        shares = [
            at * 0 + 1.0,
            at * 0 + 0.4,
            *((at < n_epochs - lag) * 0.5 / len(lags) for lag in lags),
        ]
        weights = present[..., :-1].amax(-1, keepdim=True) * torch.stack(shares, dim=-1)
        return Predictions(torch.stack((first, self.alone(fused), *revised), dim=2), weights)

    def step(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        fused = self._of_all(signal, present)[:, None]
        earlier = state.reshape(-1, self.answers - 1, 2 * self.memory)
        memory = self.forward_gru(
            fused, state[None, :, self.memory : 2 * self.memory].contiguous()
        )[0]
        seen = torch.cat((torch.cat((fused, memory), dim=-1), earlier), dim=1)
        first = self.first(seen)
        logits = torch.cat((first[:, :1], first[:, 1:] + self._corrections(seen)), dim=1)
        return logits.softmax(-1), seen[:, :-1].flatten(1)

    def lean_step(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        """It revises nothing, but keeps the state that revising needs."""
        head, linear = (
            self.head_encoder(self.spectrogram(signal.flatten(1))) * present,
            self.fuse[0],
        )
        assert isinstance(linear, nn.Linear)
        fused = functional.linear(head, linear.weight[:, : self.width], linear.bias).tanh()
        memory = self.forward_gru(fused[None], state[None, :, self.memory : 2 * self.memory])[1]
        seen = torch.cat((fused, memory.flatten(1)), dim=1)
        return self.first(seen).softmax(-1)[None], torch.cat(
            (seen, state[:, : -2 * self.memory]), dim=1
        )

    def _of_all(self, signal: Tensor, present: Tensor) -> Tensor:
        signal = self.prepared(signal, present)
        found = self.spectrogram(signal.reshape(-1, self.spectrogram.n_samples))
        size = self.spectrogram.n_bands, self.spectrogram.n_frames
        of_head, of_chin = found.reshape(-1, self.n_head + 1, *size).split([self.n_head, 1], dim=1)
        head, chin = (
            self.head_encoder(of_head.reshape(-1, *size)),
            self.chin_encoder(of_chin.reshape(-1, *size)),
        )
        return self._fused(head.reshape(-1, self.n_head, self.width), chin, present)
