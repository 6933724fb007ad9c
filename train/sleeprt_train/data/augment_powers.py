"""Augmentation of band powers: the changes that a waveform gets, at a fraction of the cost, and
some more.

Each function takes the leads in use as (leads, epochs, rows, frames), with the run that each
belongs to.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from sleeprt.sleep import STAGES_OF_LABEL, Conditioning, W, kind_of
from sleeprt_train.data.amplifiers import (
    beta_lost,
    between,
    curves,
    fresh_scales,
    hiss_sizes,
    lines,
    low_pass_powers,
    responses,
    some,
)
from sleeprt_train.data.augment_settings import Augment
from sleeprt_train.data.batches import Batch

ROW_HZ = np.arange(65) / 2
_HZ = torch.tensor(ROW_HZ, dtype=torch.float32)
_WHITE_POWER = 0.75  # what white noise of variance 1 gives in each row of a spectrogram
_ALPHA_HZ = (5.3, 14.7)  # with its slopes
_REPAIR_LOG_MEAN, _REPAIR_LOG_SD = (
    -0.25,
    0.6,
)  # measured: what a line across 0.2 s of a frame does to its bands
_MOST_FROM_NEIGHBOUR = 6  # frames


def varied_powers(
    batch: Batch, settings: Augment, conditioning: Conditioning, row_shares: Tensor
) -> Batch:
    """`row_shares` gives the share of each of `ROW_HZ` in each row."""
    runs, roles = batch.present.amax(1).nonzero(as_tuple=True)
    if not len(runs):
        return batch
    leads, there, stages = (
        batch.signal[runs, :, roles],
        batch.present[runs, :, roles],
        batch.stages[runs],
    )
    n, rows_hz = len(leads), row_shares @ _HZ
    steady = row_shares[
        : int(rows_hz.argmax()) + 1
    ]  # the rows of peaks that may follow start low again
    widths = 1 / steady.amax(1) / (len(_HZ) - 1) / _WHITE_POWER

    def amplitudes(powers: Tensor) -> Tensor:
        """(runs, epochs, roles), close to the interquartile range of the waveform."""
        found = torch.zeros(batch.present.shape)
        found[runs, :, roles] = (
            1.35 * ((widths @ powers[:, :, : len(steady)] + 1e-9).log().mean(-1) / 2).exp() * there
        )
        return found[..., : 1 if conditioning.shared_scale else None]

    before = amplitudes(leads)
    if settings.colour:
        size, line_hz = lines(n)
        flicker = (0.45 * torch.randn(leads.shape[1:])).exp()
        leads += (hiss_sizes(n) ** 2 * _WHITE_POWER)[..., None, None] * flicker
        leads += (size**2 * 16 * ((_HZ - line_hz).abs() < 0.5) @ row_shares.T)[:, None, :, None]
        leads *= (responses(n, settings.colour, _HZ) ** 2 @ row_shares.T)[:, None, :, None]
    if settings.bursts:
        leads += _bursts(settings.bursts, runs, leads.shape, rows_hz)
    gains = torch.ones(batch.present.shape)
    if conditioning.scale == "running":
        after = amplitudes(leads)
        undone = (before.sum(1, keepdim=True) + 1e-6) / (
            after.sum(1, keepdim=True) + 1e-6
        )  # as the scale would
        gains = gains * undone / fresh_scales(after * undone, settings.rescale)
    leads *= (gains[runs, :, roles] * (settings.gain * torch.randn(n, 1)).exp() * there)[
        ..., None, None
    ] ** 2

    if settings.patchwork:
        leads = _patched(leads, runs, there, batch.stages, settings.patchwork)
    if settings.pace:
        leads[:, :, : len(steady)] = _paced(
            leads[:, :, : len(steady)], runs, steady @ _HZ, settings.pace
        )
    if settings.weak_alpha:
        leads *= _weaker_alpha(
            leads, runs, (stages == W) * there, row_shares, steady, settings.weak_alpha
        )
    if settings.stage_colour:
        leads *= _stage_colours(runs, stages, rows_hz, settings.stage_colour)
    batch.signal[runs, :, roles] = leads
    return batch


def degraded_powers(
    batch: Batch, settings: Augment, conditioning: Conditioning, row_shares: Tensor
) -> Batch:
    """A low-pass takes away the beta by which wake is best known.

    It spares the chin; a repair spares no lead.
    """
    powers, (n_runs, n_epochs, _, n_rows, n_frames) = batch.signal, batch.signal.shape
    if settings.low_pass:
        by_frequency = low_pass_powers(n_runs, settings.low_pass, _HZ)
        batch = replace(batch, beta_lost=beta_lost(by_frequency, _HZ))
        passed = by_frequency @ row_shares.T
        is_chin = torch.tensor([kind_of(role) == "emg" for role in conditioning.roles])
        powers = powers * torch.where(is_chin[:, None], 1.0, passed[:, None])[
            :, None, :, :, None
        ].to(powers)
    if settings.repairs:
        rows_hz, chances = (
            row_shares @ _HZ,
            some(n_runs, settings.repairs) * between(n_runs, 0.02, 0.3),
        )
        is_hit = torch.rand(n_runs, n_epochs, 1, 1, n_frames) < chances.view(-1, 1, 1, 1, 1)
        # A line keeps the slowest waves, and hardly changes the rows of peaks that follow the
        # highest band.
        sizes = (rows_hz / 2).clamp(max=1) * torch.where(
            torch.arange(n_rows) > rows_hz.argmax(), 0.25, 1.0
        )
        changes = _REPAIR_LOG_MEAN + _REPAIR_LOG_SD * torch.randn(
            n_runs, n_epochs, 1, n_rows, n_frames
        )
        powers = powers * (is_hit * sizes[:, None] * changes).exp().to(powers)
    return replace(batch, signal=powers)


def _bursts(chance: float, runs: Tensor, shape: torch.Size, rows_hz: Tensor) -> Tensor:
    """A few seconds of loud noise, in all leads of a run at once."""
    n_runs, n_epochs, n_frames = int(runs.max()) + 1, shape[1], shape[3]
    n = n_runs * n_epochs
    first, frames = torch.rand(n, 1) * (n_frames - 1), torch.arange(n_frames)
    during = (frames >= first) & (frames < first + between(n, 1.5, 7))
    spectra = some(n, chance) * between(n, 1, 300) * (rows_hz / 8) ** (-2 * torch.rand(n, 1) ** 2)
    return (spectra[:, :, None] * during[:, None]).view(n_runs, n_epochs, len(rows_hz), n_frames)[
        runs
    ]


def _patched(leads: Tensor, runs: Tensor, there: Tensor, stages: Tensor, chance: float) -> Tensor:
    """Swaps in frames from other epochs, and reverses half the epochs, so that the few real ones
    are not memorised.
    """
    (n_runs, n_epochs), n_frames = stages.shape, leads.shape[-1]
    at, frames, each = torch.arange(n_epochs), torch.arange(n_frames), (n_runs, n_epochs, 1)

    def filled(into: Tensor, donors: Tensor, taken: Tensor) -> Tensor:
        taken = taken[runs] & (there * there.gather(1, donors[runs]) > 0)[..., None]
        return torch.where(
            taken[:, :, None], into[torch.arange(len(into))[:, None], donors[runs]], into
        )

    alike = (stages[:, :, None] == stages[:, None]) * (-(at[:, None] - at).abs() / 20).exp()
    stretch = (frames + torch.randint(n_frames, each)) % n_frames < torch.randint(
        4, n_frames // 2 + 1, each
    )
    leads = filled(
        leads, (alike * torch.rand(alike.shape)).argmax(-1), stretch & (torch.rand(each) < chance)
    )
    later = torch.rand(n_runs, n_epochs) < 0.5
    edge = torch.where(later[..., None], frames.flip(0), frames) < torch.randint(
        _MOST_FROM_NEIGHBOUR + 1, each
    )
    leads = filled(leads, (at + 2 * later - 1).clamp(0, n_epochs - 1), edge)
    return torch.where(torch.rand(each)[runs, ..., None] < 0.5, leads.flip(-1), leads)


def _paced(leads: Tensor, runs: Tensor, rows_hz: Tensor, spread: float) -> Tensor:
    from_hz = rows_hz * (spread * torch.randn(int(runs.max()) + 1, 1)).exp()
    places = torch.tensor(np.interp(from_hz, rows_hz, np.arange(len(rows_hz))), dtype=torch.float32)
    shares = functional.relu(1 - (places[..., None] - torch.arange(len(rows_hz))).abs())
    return (shares[runs, None] @ (leads + 1e-9).log()).exp()


def _weaker_alpha(
    leads: Tensor, runs: Tensor, awake: Tensor, row_shares: Tensor, steady: Tensor, chance: float
) -> Tensor:
    """Gains that shrink the alpha peak in wake.

    One person in ten has hardly any, and would be called asleep.
    """
    (rows,) = ((steady @ _HZ > _ALPHA_HZ[0]) & (steady @ _HZ < _ALPHA_HZ[1])).nonzero(as_tuple=True)
    levels = ((leads[:, :, rows].mean(-1) + 1e-9).log() * awake[..., None]).sum(1) / (
        awake.sum(1, True) + 1e-6
    )
    log_hz = (steady[rows] @ _HZ).log()
    peak = functional.relu(
        levels - levels[:, :1].lerp(levels[:, -1:], (log_hz - log_hz[0]) / (log_hz[-1] - log_hz[0]))
    )
    overlaps = torch.cat(
        (torch.eye(len(steady)), functional.normalize(row_shares[len(steady) :] @ steady.T, 1))
    )
    n_runs = int(runs.max()) + 1
    lost = (some(n_runs, chance) * between(n_runs, 0.4, 0.9))[runs] * peak @ overlaps[:, rows].T
    return (-lost[:, None] * awake[..., None]).exp()[..., None]


def _stage_colours(runs: Tensor, stages: Tensor, rows_hz: Tensor, spread: float) -> Tensor:
    """Random gains for each stage, which mask what a spliced stage still shows of its study's
    amplifier.

    All stages get them, since a network soon recognises a stage by any trace that it alone has.
    """
    n_labels = len(STAGES_OF_LABEL)

    def smooth(n: int) -> Tensor:
        return curves(n * n_labels, 6, (rows_hz / 32).sqrt()).view(n, n_labels, -1)

    colours = 0.7 * (smooth(int(runs.max()) + 1)[runs] + smooth(len(runs)))
    colours += torch.randn(colours.shape)
    return (spread * colours[torch.arange(len(runs))[:, None], stages]).exp()[..., None]
