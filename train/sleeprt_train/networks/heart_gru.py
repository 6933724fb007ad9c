"""A small model for beats or heart rate, with motion: fixed features of each epoch, and a one-way
GRU.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from sleeprt.sleep import Conditioning
from sleeprt_train.data.batches import Batch
from sleeprt_train.networks.base import Network, Predictions

_LAGS = (4, 10, 24, 48)  # samples
_BANDS = (
    (0, 1),
    (1, 4),
    (4, 7),
    (7, 12),
)  # FFT bins of an epoch, from bin 1; the last two hold breathing
_N_FEATURES = 15
_N_FOLLOWED = _N_FEATURES + 3  # and the size of movement, in three steps
_MEMORIES_EPOCHS = (6.0, 30.0, 400.0)
_LONGEST_NIGHT_EPOCHS = 1080
_PIECE_EPOCHS = 125


class HeartFeatures(nn.Module):
    """Features of about unit size, from an epoch's beat intervals.

    Zero marks a missing interval.
    """

    cycles: Tensor

    def __init__(self, n_samples: int) -> None:
        super().__init__()
        angles = (
            2
            * torch.pi
            * torch.outer(torch.arange(n_samples) / n_samples, torch.arange(1, _BANDS[-1][1] + 1))
        )
        self.register_buffer(
            "cycles", torch.cat((angles.cos(), angles.sin()), dim=1), persistent=False
        )

    def forward(self, intervals_s: Tensor) -> Tensor:
        known, logs = (intervals_s * 10).clamp(max=1), intervals_s.clamp(min=0.1).log()

        def mean(values: Tensor, weights: Tensor) -> Tensor:
            return (values * weights).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True).clamp(
                min=1
            )

        level = mean(logs, known)
        around = (logs - level) * known
        changes = [
            mean((logs[:, lag:] - logs[:, :-lag]).abs(), known[:, lag:] * known[:, :-lag])
            for lag in _LAGS
        ]
        waves = around @ self.cycles / known.sum(-1, keepdim=True).clamp(min=1)
        real, imaginary = (waves * waves).split(_BANDS[-1][1], dim=1)
        power = real + imaginary + 1e-9
        bands = [power[:, first:end].sum(-1, keepdim=True).sqrt() for first, end in _BANDS]
        peak = (
            power[:, _BANDS[2][0] :].amax(-1, keepdim=True).sqrt()
        )  # even breathing gives one line
        extremes = around.amax(-1, keepdim=True) / 2, (-around).amax(-1, keepdim=True) / 2
        sizes = torch.cat((*changes, mean(around.abs(), known), *extremes, *bands, peak), dim=1)
        ends = torch.cat(
            (mean(around[:, :30], known[:, :30]), mean(around[:, -30:], known[:, -30:])), dim=1
        )
        return torch.cat((5 * level, (sizes + 0.005).log() + 3.8, (15 * ends).tanh()), dim=1)


class HeartGru(Network):
    """Hearts differ more than stages do, so each feature also comes as its distance from its own
    running means.

    The state holds the count of epochs, those means' sums and weights, and the GRU's last outputs.
    An earlier answer is revised from the output of its time and that of now.
    """

    window_epochs = 0
    keep: Tensor
    gains: Tensor

    def __init__(
        self,
        conditioning: Conditioning,
        memory: int = 32,
        revisions: int = 10,
        dropout: float = 0.3,
    ) -> None:
        super().__init__(conditioning)
        if self.roles != ("heart", "motion") or revisions < 1:
            raise ValueError(
                "heart_gru needs at least one revision, and the roles heart and motion"
            )
        self.standardise, self.memory, self.answers, self.noise = (
            None,
            memory,
            revisions + 1,
            dropout,
        )
        self._n_sums = len(_MEMORIES_EPOCHS) * 2 * _N_FOLLOWED
        self.state_size = 1 + self._n_sums + revisions * memory
        self.features = HeartFeatures(conditioning.epoch_samples)
        self.register_buffer(
            "keep", (-1 / torch.tensor(_MEMORIES_EPOCHS)).exp()[:, None], persistent=False
        )
        gains = torch.ones(1 + len(_MEMORIES_EPOCHS), _N_FOLLOWED)
        gains[0, :_N_FEATURES], gains[1:, 0] = 0.3, 3.0
        self.register_buffer("gains", gains, persistent=False)
        self.fuse = nn.Sequential(nn.Linear(gains.numel() + 4, memory), nn.Tanh())
        self.gru = nn.GRU(memory, memory, batch_first=True)
        self.first = nn.Linear(memory, 5)
        self.then, self.now = nn.Linear(memory, memory), nn.Linear(memory, memory, bias=False)
        self.ages = nn.Parameter(torch.zeros(revisions, memory))
        self.revise = nn.Linear(memory, 5)

    def _followed(self, signal: Tensor, present: Tensor) -> Tensor:
        """From (epochs, roles, samples): the features that have running means, then each one's
        weight in its mean.
        """
        sizes = (signal[:, 1, :1] - torch.arange(3.0, device=signal.device)).clamp(0, 1)
        values = torch.cat((self.features(signal[:, 0]), 3 * sizes), dim=1)
        has_heart = present[:, :1]
        weights = torch.cat(
            (has_heart * torch.ones_like(values[:1, :_N_FEATURES]), present[:, 1:] + 0 * sizes),
            dim=1,
        )
        return torch.cat((values * weights, weights), dim=1)

    def _fused(self, followed: Tensor, sums: Tensor, present: Tensor, elapsed: Tensor) -> Tensor:
        """`sums` is (epochs, memories, followed), up to and with each epoch."""
        values, weights = followed[:, None].split(_N_FOLLOWED, dim=-1)
        totals, counts = sums.split(_N_FOLLOWED, dim=-1)
        inputs = (
            torch.cat((values, (values - totals / counts.clamp(min=1)) * weights), dim=1)
            * self.gains
        ).flatten(1)
        if self.training:  # Gaussian dropout
            inputs = inputs * (
                1 + torch.randn_like(inputs) * (self.noise / (1 - self.noise)) ** 0.5
            )
        night = elapsed.clamp(0, _LONGEST_NIGHT_EPOCHS)
        fused: Tensor = self.fuse(
            torch.cat((inputs, present, night / 400, (night / -40).exp()), dim=1)
        )
        return fused

    def _corrections(self, then: Tensor, now: Tensor) -> Tensor:
        corrections: Tensor = self.revise((then + now + self.ages).relu())
        return corrections

    def forward(self, batch: Batch) -> Predictions:
        (n_runs, n_epochs), present = batch.stages.shape, batch.present.flatten(0, 1)
        with torch.autocast(present.device.type, enabled=False):
            followed = self._followed(batch.signal.flatten(0, 1), present)
            sums = self._running_sums(followed.view(n_runs, n_epochs, -1)).flatten(0, 1)
        fused = self._fused(followed, sums, present, batch.elapsed.reshape(-1, 1)).view(
            n_runs, n_epochs, -1
        )
        return self._predictions(fused, batch.present[..., :1])

    def _running_sums(self, followed: Tensor) -> Tensor:
        """The sums that `step` gives, as a parallel scan: each pass reaches twice as far back."""
        sums, reach = followed[:, :, None].repeat(1, 1, len(self.keep), 1), 1
        while reach < followed.shape[1]:
            sums[:, reach:] += sums[:, :-reach] * self.keep**reach
            reach *= 2
        return sums

    def _predictions(self, fused: Tensor, weights: Tensor) -> Predictions:
        n_runs, n_epochs, _ = fused.shape
        if self.training:  # a batch of short pieces is far faster than one long sequence
            shift = int(torch.randint(_PIECE_EPOCHS, ()))
            padded = functional.pad(fused, (0, 0, shift, -(n_epochs + shift) % _PIECE_EPOCHS))
            seen = self.gru(padded.view(-1, _PIECE_EPOCHS, self.memory))[0].reshape(
                n_runs, -1, self.memory
            )
            seen = functional.dropout(seen[:, shift : shift + n_epochs], self.noise / 2)
        else:
            seen = self.gru(fused)[0]
        later = functional.pad(self.now(seen), (0, 0, 0, len(self.ages))).unfold(
            1, self.answers, 1
        )[..., 1:]
        first = self.first(seen)[:, :, None]
        logits = torch.cat(
            (first, first + self._corrections(self.then(seen)[:, :, None], later.mT)), dim=2
        )
        ages = torch.arange(self.answers, device=fused.device)
        has_come = torch.arange(n_epochs, device=fused.device)[:, None] + ages < n_epochs
        return Predictions(
            logits, weights * has_come * torch.where(ages > 0, 1 / len(self.ages), 0.7)
        )

    def step(self, signal: Tensor, present: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        elapsed, sums, earlier = state.split([1, self._n_sums, len(self.ages) * self.memory], dim=1)
        followed = self._followed(signal, present)
        sums = sums.reshape(-1, len(self.keep), 2 * _N_FOLLOWED) * self.keep + followed[:, None]
        fused = self._fused(followed, sums, present, elapsed)
        now = self.gru(fused[:, None], earlier[None, :, : self.memory].contiguous())[0]
        earlier = earlier.reshape(-1, len(self.ages), self.memory)
        revised = self.first(earlier) + self._corrections(self.then(earlier), self.now(now))
        count, kept = (
            (elapsed + 1).clamp(max=_LONGEST_NIGHT_EPOCHS),
            torch.cat((now, earlier[:, :-1]), dim=1),
        )
        next_state = torch.cat((count, sums.flatten(1), kept.flatten(1)), dim=1)
        return torch.cat((self.first(now), revised), dim=1).softmax(-1), next_state
