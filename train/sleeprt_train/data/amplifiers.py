"""Made-up amplifiers, and the running scale that a recording through them would have."""

import torch
from torch import Tensor
from torch.nn import functional


def some(n_leads: int, chance: float) -> Tensor:
    return (torch.rand(n_leads, 1) < chance).float()


def between(n_leads: int, low: float, high: float) -> Tensor:
    return low * (high / low) ** torch.rand(n_leads, 1)


def curves(n: int, n_knots: int, places: Tensor) -> Tensor:
    """`n` random curves of about unit size, at `places` from 0 to 1."""
    dense = functional.interpolate(
        torch.randn(1, n, n_knots), 256, mode="linear", align_corners=True
    )[0]
    return dense[:, (places.clamp(max=1) * 255).long()]


def responses(n: int, spread: float, hz: Tensor) -> Tensor:
    response = (spread * curves(n, 5, (hz / 32).sqrt())).exp()
    response /= (
        1 + some(n, 0.3) * (between(n, 0.3, 1.0) / (hz + 0.01)) ** (2 + 2 * some(n, 0.5))
    ).sqrt()
    response /= (1 + some(n, 0.15) * (hz / between(n, 22, 45)) ** 16).sqrt()
    response *= 1 - some(n, 0.12) * ((hz - between(n, 21, 24)) / 2).clamp(0, 1).maximum(
        hz > 25
    )  # sampled at 50 Hz
    return response


def low_pass_powers(n: int, chance: float, hz: Tensor) -> Tensor:
    """The power that Butterworth filters of order 2 to 8 let through."""
    return 1 / (1 + some(n, chance) * (hz / between(n, 14, 22)) ** (2 * between(n, 2, 8)))


def beta_lost(passed: Tensor, hz: Tensor) -> Tensor:
    """The share of the power at 20 Hz that each of those filters takes."""
    return 1 - passed[:, (hz - 20).abs().argmin()]


def hiss_sizes(n: int) -> Tensor:
    return some(n, 0.3) * between(n, 0.02, 0.2)


def lines(n: int) -> tuple[Tensor, Tensor]:
    """The size and the frequency of a steady tone, such as aliased mains."""
    return some(n, 0.3) * between(n, 0.01, 0.6), between(n, 16, 31)


def tones(n: int, chance: float, n_samples: int, rate_hz: float) -> Tensor:
    """Waveforms of lines that are as loud as the beta of wake, for which a network would otherwise
    take them.
    """
    cycles = torch.arange(n_samples) / rate_hz * between(n, 18, 31) + torch.rand(n, 1)
    return some(n, chance) * between(n, 0.05, 0.4) * (2 * torch.pi * cycles).sin()


def fresh_scales(amplitudes: Tensor, chance: float) -> Tensor:
    """From (runs, epochs, roles) amplitudes, the running scale of a recording that began with the
    run.
    """
    at = torch.arange(amplitudes.shape[1])
    so_far = (at[:, None] >= at)[..., None]
    scales = (
        torch.where(so_far & (amplitudes[:, None] > 0), amplitudes[:, None], torch.nan)
        .nanmedian(2)
        .values
    )
    return torch.where(torch.rand(len(scales), 1, 1) < chance, scales.nan_to_num(1.0), 1.0)
