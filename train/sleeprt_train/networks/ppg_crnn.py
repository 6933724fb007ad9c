"""The CNN and bidirectional GRU of Van Zaen et al., arranged so that each window is
encoded once.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleeprt.sleep import Conditioning
from sleeprt_train.data.batches import Batch
from sleeprt_train.data.beats import N_INTERVALS, N_SUMMARIES
from sleeprt_train.networks.base import Network, Predictions, as_image, on_present, wide_conv

_KERNELS = (7, 5, 5, 7, 7, 7)
_LONGEST_NIGHT_EPOCHS = 1080
_LEAN_ANSWERS = 11  # enough for the usual look-ahead


class Upright(nn.Module):
    """Flips each epoch so that it rises faster than it falls, as a pulse does.

    So x and -x come out the same.
    """

    gain: Tensor

    def __init__(self) -> None:
        super().__init__()
        # Stored with the weights, so that their digest tells this encoder's cached embeddings from
        # a plain one's.
        self.register_buffer("gain", torch.tensor(1e12))

    def forward(self, signal: Tensor) -> Tensor:
        slope = signal[..., 1:] - signal[..., :-1]
        # A gain and a clip give the sign with operators that the graph has anyway.
        return signal * ((slope * slope * slope).mean(-1, keepdim=True) * self.gain).clamp(-1, 1)


class PulseEncoder(nn.Module):
    """Six convolutions with max pooling, then global average pooling."""

    def __init__(self, widths: Sequence[int], embedding: int, upright: bool) -> None:
        super().__init__()
        self.turn = Upright() if upright else nn.Identity()
        n_inputs = (1, *widths[:4], 2 * widths[4])
        blocks = [
            nn.Sequential(
                wide_conv(n_in, n_out, kernel),
                nn.BatchNorm2d(n_out),
                nn.MaxPool2d((1, 2)),
                nn.ReLU(),
            )
            for n_in, n_out, kernel in zip(n_inputs, widths, _KERNELS, strict=True)
        ]
        self.early, self.last = nn.Sequential(*blocks[:5]), blocks[5]
        self.intervals = wide_conv(widths[4], 1, 3, bias=True)
        self.project = nn.Linear(widths[5], embedding)

    def embed(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        features = self.early(as_image(self.turn(signal)))
        # Variability is small beside the heart rate itself, so the last layer sees it on its own as
        # well.
        both = torch.cat((features, features - features.mean(-1, keepdim=True)), dim=1)
        return self.project(self.last(both).mean((2, 3))), features

    def forward(self, signal: Tensor) -> Tensor:
        """The embedding, followed by the beat-to-beat intervals that the auxiliary loss checks."""
        embedding, features = self.embed(signal)
        return torch.cat((embedding, self.intervals(features).flatten(1)), dim=1)


class PpgCrnn(Network):
    """The state holds the last 99 embeddings, whether each was there, and the count of epochs so
    far.
    """

    pads_left = True
    has_lean_step = True

    def __init__(
        self,
        conditioning: Conditioning,
        widths: Sequence[int] = (8, 16, 24, 32, 32, 64),
        embedding: int = 64,
        memory: int = 32,
        windows: int = 100,
        dropout: float = 0.2,
        clock: bool = False,
        upright: bool = False,
    ) -> None:
        super().__init__(conditioning)
        self.embedding, self.window_epochs, self.noise, self.clock = (
            embedding,
            windows,
            dropout,
            clock,
        )
        self.answers = windows // 2 + 1
        self.state_size = (windows - 1) * (embedding + 1) + 1
        self.encoder = PulseEncoder(widths, embedding, upright)
        self.gru = nn.GRU(
            2 * embedding + 3, memory, num_layers=2, bidirectional=True, batch_first=True
        )
        self.dense = nn.Sequential(
            nn.Dropout(dropout), nn.Linear(2 * memory, memory), nn.ReLU(), nn.Linear(memory, 5)
        )

    def _gru_inputs(self, embeddings: Tensor, present: Tensor, elapsed: Tensor) -> Tensor:
        embeddings = embeddings * present
        usual = embeddings.sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp(min=1)
        inputs = torch.cat((embeddings, 2 * (embeddings - usual)), dim=-1)
        if self.training:  # Gaussian dropout
            inputs = inputs * (
                1 + torch.randn_like(inputs) * (self.noise / (1 - self.noise)) ** 0.5
            )
        night = elapsed.clamp(0, _LONGEST_NIGHT_EPOCHS)[..., None] * float(self.clock)
        return (
            torch.cat((inputs, night / 400, (-night / 40).exp(), torch.ones_like(night)), dim=-1)
            * present
        )

    def forward(self, batch: Batch) -> Predictions:
        extra_loss: Tensor | float = 0.0
        if batch.embedded:
            embeddings = batch.signal[:, :, 0]
        else:
            signal = self.prepared(batch.signal, batch.present)
            encoded = on_present(
                self.encoder, signal, batch.present[..., 0], self.embedding + N_INTERVALS
            )
            embeddings = encoded[..., : self.embedding]
            if batch.beats is not None:
                extra_loss = _beat_loss(encoded.float(), batch.beats, batch.present[..., 0] > 0)
        logits = self.dense(self.gru(self._gru_inputs(embeddings, batch.present, batch.elapsed))[0])
        # Live answers come from the newest positions, which have little or nothing after them.
        age = torch.arange(logits.shape[1] - 1, -1, -1, device=logits.device)
        return Predictions(
            logits[:, :, None], batch.present * (1 + 6 * 0.75**age)[:, None], extra_loss
        )

    def step(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        inputs, next_state = self._advanced(signal, present, state)
        return self.dense(self.gru(inputs)[0][:, self._newest_first(self.answers)]).softmax(
            -1
        ), next_state

    def lean_step(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        """The last layer's backward direction runs only as far as the oldest answer."""
        inputs, next_state = self._advanced(signal, present, state)
        newest, (*first, onward, back) = (
            self._newest_first(min(self.answers, _LEAN_ANSWERS)),
            self.gru.all_weights,
        )

        def layer(steps: Tensor, *ways: Sequence[Tensor]) -> Tensor:
            start, weights = (
                torch.zeros(len(ways), 1, self.gru.hidden_size),
                [each for way in ways for each in way],
            )
            return torch.gru(steps, start, weights, True, 1, 0.0, False, len(ways) == 2, False)[0]

        between = layer(inputs.reshape(self.window_epochs, 1, -1), *first)
        output = torch.cat((layer(between, onward)[newest], layer(between[newest], back)), dim=-1)
        return self.dense(output.flatten(1)).softmax(-1)[None], next_state

    def _newest_first(self, n_answers: int) -> Tensor:
        return torch.arange(self.window_epochs - 1, self.window_epochs - 1 - n_answers, -1)

    def _advanced(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """The GRU's inputs, and the next state."""
        newest = torch.cat((self.encoder.embed(self.prepared(signal, present))[0], present), dim=1)
        windows = torch.cat((state[:, 1:], newest), dim=1)
        table = windows.reshape(-1, self.window_epochs, self.embedding + 1)
        elapsed = state[:, :1] + torch.arange(1.0 - self.window_epochs, 1.0)
        count = (state[:, :1] + 1).clamp(max=_LONGEST_NIGHT_EPOCHS + self.window_epochs)
        next_state = torch.cat((count, windows[:, self.embedding + 1 :]), dim=1)
        return self._gru_inputs(table[..., :-1], table[..., -1:], elapsed), next_state


def _beat_loss(encoded: Tensor, targets: Tensor, present: Tensor) -> Tensor:
    known = present & targets.isfinite().all(-1)
    if not known.any():
        return encoded.sum() * 0
    encoded, targets = encoded[known], targets[known]
    error = encoded[:, -N_INTERVALS:] - targets[:, N_SUMMARIES:-1]
    summaries = functional.smooth_l1_loss(
        encoded[:, :N_SUMMARIES], targets[:, :N_SUMMARIES], beta=0.1, reduction="none"
    )
    course = error.abs().mean() + 2 * (error - error.mean(1, keepdim=True)).abs().mean()
    loss = 2 * summaries[:, 0].mean() + 2 * summaries.mean() + course
    if encoded.shape[1] > N_SUMMARIES + N_INTERVALS:  # the embedding has room for movement
        loss = loss + 0.7 * functional.smooth_l1_loss(
            encoded[:, N_SUMMARIES], targets[:, -1], beta=0.3
        )
    return loss
