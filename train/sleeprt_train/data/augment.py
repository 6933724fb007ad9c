"""Make a batch look as if other amplifiers, montages and mishaps had recorded it."""

from dataclasses import replace

import torch
from torch import Tensor

from sleeprt.sleep import KINDS, UNSCORED, Conditioning, kind_of
from sleeprt_train.data.amplifiers import (
    beta_lost,
    curves,
    fresh_scales,
    hiss_sizes,
    lines,
    low_pass_powers,
    responses,
    tones,
)
from sleeprt_train.data.augment_powers import degraded_powers, varied_powers
from sleeprt_train.data.augment_settings import Augment
from sleeprt_train.data.batches import Batch


def augment(
    batch: Batch, settings: Augment, conditioning: Conditioning, row_shares: Tensor | None = None
) -> Batch:
    """For a batch of band powers, `row_shares` says which frequencies each row holds."""
    if settings.rescale and conditioning.scale == "running" and not batch.embedded:
        batch = _rescaled(batch, settings.rescale, conditioning)
    batch = _with_absences(batch, settings, conditioning)
    if batch.embedded:
        return (
            batch
            if row_shares is None
            else varied_powers(batch, settings, conditioning, row_shares)
        )
    signal = batch.signal
    runs, roles = batch.present.amax(1).nonzero(as_tuple=True)
    leads = signal[runs, :, roles]  # (leads, epochs, samples): only those in use are worth the time
    if settings.blends and len(leads):
        kinds = [kind_of(role) for role in conditioning.roles]
        of_lead = torch.tensor([kinds.index(kind) for kind in kinds])[roles]
        stages = batch.stages[runs].masked_fill(batch.present[runs, :, roles] == 0, UNSCORED)
        leads = _blended(leads, runs, of_lead, stages, settings.blends)
    if settings.tones:
        leads += tones(len(leads), settings.tones, leads.shape[-1], conditioning.rate_hz)[:, None]
    if settings.colour and len(leads):
        leads = _recoloured(leads, settings, conditioning.rate_hz)
    signs = torch.where(torch.rand(len(signal)) < settings.flip, -1.0, 1.0)[runs]
    leads *= ((settings.gain * torch.randn(len(leads))).exp() * signs)[
        :, None, None
    ] * batch.present[runs, :, roles, None]
    signal = torch.zeros_like(signal)
    signal[runs, :, roles] = leads
    return replace(batch, signal=signal)


def degraded(
    batch: Batch, settings: Augment, conditioning: Conditioning, row_shares: Tensor | None
) -> Batch:
    """The changes that take evidence away.

    They come last, so that teachers can see the batch without them.
    """
    if batch.embedded:
        return (
            batch
            if row_shares is None
            else degraded_powers(batch, settings, conditioning, row_shares)
        )
    if settings.low_pass:
        batch = _low_passed(batch, settings.low_pass, conditioning)
    if not (n_kept := round(settings.crop_s * conditioning.rate_hz)):
        return batch
    starts = torch.randint(batch.signal.shape[-1] - n_kept + 1, (len(batch.signal),))
    crops = [run[..., at : at + n_kept] for run, at in zip(batch.signal, starts, strict=True)]
    return replace(batch, signal=torch.stack(crops))


def _low_passed(batch: Batch, chance: float, conditioning: Conditioning) -> Batch:
    """A low-pass takes away the beta by which wake is best known. It spares the chin."""
    n_runs, _, _, n_samples = batch.signal.shape
    hz = torch.fft.rfftfreq(n_samples, 1 / conditioning.rate_hz)
    passed = low_pass_powers(n_runs, chance, hz)
    is_chin = torch.tensor([kind_of(role) == "emg" for role in conditioning.roles])
    gains = torch.where(is_chin[:, None], 1.0, passed.sqrt()[:, None])  # (runs, roles, frequencies)
    spectra = torch.fft.rfft(batch.signal) * gains[:, None].to(batch.signal)
    return replace(
        batch, signal=torch.fft.irfft(spectra, n_samples), beta_lost=beta_lost(passed, hz)
    )


def _with_absences(batch: Batch, settings: Augment, conditioning: Conditioning) -> Batch:
    n_runs, n_epochs, n_roles = batch.present.shape
    at = torch.arange(n_epochs)
    can_stage = torch.tensor(
        [
            KINDS[kind_of(role)].gives_stage or role == conditioning.roles[0]
            for role in conditioning.roles
        ]
    )
    kept = torch.rand(n_runs, 1, n_roles) >= settings.channel_dropout
    kept = torch.where(
        torch.rand(n_runs, 1, 1) < settings.single_channel, torch.arange(n_roles) == 0, kept
    )
    fewer = batch.present * kept
    present = torch.where((fewer * can_stage).amax((1, 2), keepdim=True) > 0, fewer, batch.present)

    gap_start, gap_length = (
        torch.randint(n_epochs, (n_runs, 1)),
        torch.randint(1, n_epochs // 3 + 2, (n_runs, 1)),
    )
    in_gap = (
        (at >= gap_start) & (at < gap_start + gap_length) & (torch.rand(n_runs, 1) < settings.gaps)
    )
    first = torch.randint(n_epochs, (n_runs, 1)) * (torch.rand(n_runs, 1) < settings.late_start)
    elapsed = torch.where(first > 0, at - first, batch.elapsed)
    return replace(batch, present=present * ~(in_gap | (at < first))[..., None], elapsed=elapsed)


def _rescaled(batch: Batch, chance: float, conditioning: Conditioning) -> Batch:
    ordered = batch.signal[:, :, : 1 if conditioning.shared_scale else None, ::5].sort().values
    quarter = ordered.shape[-1] // 4
    scales = fresh_scales(ordered[..., -quarter - 1] - ordered[..., quarter], chance)
    return replace(
        batch,
        signal=(batch.signal / scales[..., None]).clamp_(-conditioning.clip, conditioning.clip),
    )


def _blended(leads: Tensor, runs: Tensor, kinds: Tensor, stages: Tensor, chance: float) -> Tensor:
    """Mixes an epoch with one of the same stage and kind from another run, at constant power.

    That makes new sleepers out of few, and keeps a network from recognising a stage by the person.
    """
    flat, labels = leads.flatten(0, 1), stages.flatten()
    runs, kinds = (each.repeat_interleave(stages.shape[1]) for each in (runs, kinds))
    fits = (
        (labels[:, None] == labels)
        & (labels != UNSCORED)
        & (kinds[:, None] == kinds)
        & (runs[:, None] != runs)
    )
    donors = (fits * (1 + torch.rand(fits.shape))).argmax(1)
    taken = fits.any(1) & (torch.rand(len(flat)) < chance)
    angles = (taken * torch.rand(len(flat)) * torch.pi / 2)[:, None]
    return (angles.cos() * flat + angles.sin() * flat[donors]).view_as(leads)


def _recoloured(leads: Tensor, settings: Augment, rate_hz: float) -> Tensor:
    n, n_epochs, n_samples = leads.shape
    hz, (size, line_hz) = torch.fft.rfftfreq(n_samples, 1 / rate_hz), lines(n)
    response = (
        responses(n, settings.colour, hz)
        * (settings.stage_colour * 0.6 * curves(n, 40, hz / 40)).exp()
    )
    # One stretch of noise, shifted from epoch to epoch, is much cheaper than fresh noise and does
    # as well.
    n_noise = n_samples + n_epochs * 97
    noise = (
        torch.randn(n, n_noise) * hiss_sizes(n)
        + size * (torch.arange(n_noise) * (6.283 / rate_hz) * line_hz).sin()
    )
    noisy = leads + noise.unfold(1, n_samples, 97)[:, :n_epochs]
    recoloured: Tensor = torch.fft.irfft(torch.fft.rfft(noisy) * response[:, None], n_samples)
    return recoloured
