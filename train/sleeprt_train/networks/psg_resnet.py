"""The 50-layer pre-activation ResNet of Olesen et al."""

from collections.abc import Sequence

from torch import Tensor, nn

from sleeprt.sleep import Conditioning
from sleeprt_train.networks.base import EpochClassifier, as_image, wide_conv


class Bottleneck(nn.Module):
    def __init__(self, n_in: int, n_inner: int, n_out: int) -> None:
        super().__init__()
        self.activate = nn.Sequential(nn.BatchNorm2d(n_in), nn.ReLU(inplace=True))
        self.residual = nn.Sequential(
            wide_conv(n_in, n_inner, 1),
            nn.BatchNorm2d(n_inner),
            nn.ReLU(inplace=True),
            wide_conv(n_inner, n_inner, 3),
            nn.BatchNorm2d(n_inner),
            nn.ReLU(inplace=True),
            wide_conv(n_inner, n_out, 1),
        )
        self.project = wide_conv(n_in, n_out, 1) if n_in != n_out else None

    def forward(self, features: Tensor) -> Tensor:
        active = self.activate(features)
        summed: Tensor = self.residual(active) + (
            features if self.project is None else self.project(active)
        )
        return summed


class PsgResnet(EpochClassifier):
    def __init__(
        self,
        conditioning: Conditioning,
        stem: int = 64,
        inner: Sequence[int] = (16, 32, 48, 64),
        blocks: int = 4,
    ) -> None:
        super().__init__(conditioning)
        # The even kernel leaves one spare sample, which the first pool drops.
        layers: list[nn.Module] = [wide_conv(len(self.roles), stem, 16)]
        width = stem
        for n_inner in inner:
            layers.append(nn.MaxPool2d((1, 2)))
            for _ in range(blocks):
                layers.append(Bottleneck(width, n_inner, 4 * n_inner))
                width = 4 * n_inner
        self.body = nn.Sequential(
            *layers, nn.BatchNorm2d(width), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten()
        )
        self.dense = nn.Linear(width, 5)
        for module in self.modules():
            if isinstance(module, nn.Conv2d):
                nn.init.kaiming_normal_(module.weight, nonlinearity="relu")
            elif isinstance(module, Bottleneck):  # start near the identity, which trains faster
                nn.init.constant_(module.residual[4].weight, 0.2)  # type: ignore[arg-type]

    def classify(self, signal: Tensor) -> Tensor:
        logits: Tensor = self.dense(self.body(as_image(signal)))
        return logits
