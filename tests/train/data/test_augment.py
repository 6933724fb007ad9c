from dataclasses import replace

import numpy as np
import pytest
import torch

from sleeprt.conditioning.filters import interpolate_gaps, resample
from sleeprt_train.corpus.eeg_nights import _stages_to_splice
from sleeprt_train.data.augment import augment, degraded
from sleeprt_train.data.augment_settings import Augment
from sleeprt_train.data.batches import Batch
from sleeprt_train.recipe import Training, load_recipe
from sleeprt_train.training.loss import context_weights

RECIPE = load_recipe("eeg_crnn")
SPECTROGRAM = RECIPE.build().spectrogram
STAGES = torch.tensor([0] * 6 + [2] * 6 + [3] * 20).repeat(40, 1)
TEN_HZ = 11


def batch_of(powers):
    present = torch.zeros(*STAGES.shape, 4)
    present[..., 0] = 1
    return Batch(
        powers * present[..., None, None],
        present,
        STAGES,
        torch.ones(40, 5) > 0,
        STAGES * 0.0,
        embedded=True,
    )


def varied(powers=None, **settings):
    torch.manual_seed(0)
    flat = torch.ones(*STAGES.shape, 4, SPECTROGRAM.n_bands, SPECTROGRAM.n_frames)
    batch = batch_of(flat if powers is None else flat * powers)
    return augment(
        batch, Augment(**settings), RECIPE.resolved_conditioning(), SPECTROGRAM.row_shares
    ).signal[:, :, 0]


def test_patchwork_leaves_most_of_each_epoch_in_its_stage():
    marks = (STAGES + 1.0)[..., None, None, None]
    own_share = (varied(marks, patchwork=1.0) == marks[:, :, 0]).float().mean((2, 3))
    assert 0.75 < own_share.min() < 1


def test_weak_alpha_lowers_the_peak_in_wake_alone():
    peaked = torch.ones(SPECTROGRAM.n_bands, 1)
    peaked[TEN_HZ] = 100
    after = varied(peaked, weak_alpha=1.0)
    assert after[:, :6, TEN_HZ].max() < 17
    assert after[:, :6, :TEN_HZ] == pytest.approx(1, abs=1e-3)
    assert (after[:, 6:] == peaked).all()


def test_stage_colour_is_steady_within_a_stage_and_marks_none():
    colours = varied(stage_colour=0.2).log()[..., 0]
    assert torch.equal(colours[:, 0], colours[:, 5])
    assert not torch.equal(colours[:, 5], colours[:, 6])
    assert [colours[:, at].diff().std().item() for at in (0, 6, 12)] == pytest.approx(
        [0.29] * 3, abs=0.03
    )


def varied_waves(signal, stages, **settings):
    torch.manual_seed(0)
    batch = Batch(
        signal,
        (signal.abs().amax(-1) > 0).float(),
        stages,
        torch.ones(len(stages), 5) > 0,
        stages * 0.0,
    )
    return augment(
        batch, Augment(**settings), load_recipe("psg_resnet").resolved_conditioning()
    ).signal


def test_blends_keep_the_power_and_take_only_from_the_same_stage_and_kind():
    stages = torch.tensor([0, 2, 2, 0, 2, 4, -1, -1])[:, None]
    marks = torch.eye(40).view(8, 1, 5, 40)  # each lead has a sample of its own
    after = varied_waves(marks, stages, blends=1.0).view(40, 40)
    assert after.square().sum(1) == pytest.approx(1)
    stage, kind = stages.repeat(1, 5).flatten(), torch.tensor([0, 0, 1, 1, 2]).repeat(8)
    takers, donors = (after.fill_diagonal_(0) > 0).nonzero().T
    assert takers.tolist() == list(
        range(25)
    )  # REM has no fellow, and the last two runs have no stage
    assert torch.equal(stage[takers], stage[donors])
    assert torch.equal(kind[takers], kind[donors])


def test_tones_are_lines_above_the_spindles_and_leave_absent_leads_empty():
    signal = torch.zeros(200, 1, 5, 2000)
    signal[:, :, 0] = 1e-6
    after = varied_waves(signal, torch.zeros(200, 1, dtype=int), tones=0.5)[:, 0]
    loud = after[after[:, 0].std(-1) > 0.01, 0]
    peaks_hz = torch.fft.rfft(loud).abs().argmax(-1) / 10
    assert 80 < len(loud) < 120
    assert 18 <= peaks_hz.min() < peaks_hz.max() <= 31
    assert not after[:, 1:].any()


def degraded_from_ones(**settings):
    torch.manual_seed(0)
    batch = batch_of(torch.ones(1, 1, 1, 1, 1))
    batch = replace(
        batch, signal=torch.ones(*STAGES.shape, 4, SPECTROGRAM.n_bands, SPECTROGRAM.n_frames)
    )
    return degraded(
        batch, Augment(**settings), RECIPE.resolved_conditioning(), SPECTROGRAM.row_shares
    ).signal


def test_a_low_pass_takes_beta_from_the_eeg_and_eog_and_leaves_slow_waves_and_the_chin():
    left, hz = degraded_from_ones(low_pass=1.0), SPECTROGRAM.row_shares @ torch.arange(65.0) / 2
    assert left[:, :, :3, hz > 26].max() < 0.35
    assert left[:, :, :, hz < 4].min() > 0.99
    assert (left[:, :, 3] == 1).all()


def test_a_repair_changes_a_frames_bands_as_a_real_one_does(eeg):
    clean = (
        torch.tensor(resample(eeg, len(eeg) // 2), dtype=torch.float32).view(-1, 1920) / eeg.std()
    )
    mended, at = clean.clone(), torch.arange(1920) % 320
    for epoch in mended.numpy():
        epoch[:] = interpolate_gaps(
            epoch, ((at < 180) | (at >= 193)).numpy()
        )  # 0.2 s in every fifth frame
    real = (SPECTROGRAM(mended) - SPECTROGRAM(clean))[:, TEN_HZ, 2::5].numpy()
    made = degraded_from_ones(repairs=1.0)[:, :, 0, TEN_HZ].log().numpy()
    assert 0.02 < np.mean(made != 0) < 0.3
    assert [made[made != 0].mean(), made[made != 0].std()] == pytest.approx(
        [real.mean(), real.std()], abs=0.12
    )


def test_wake_and_n3_count_more_with_an_eeg_alone_and_n3_less_just_after_n2():
    batch = batch_of(torch.ones(1, 1, 1, 1, 1))
    batch.present[1, :, 3] = 1
    training = Training(eeg_only_wake_weight=2, eeg_only_n3_weight=3, early_n3_weight=0.5)
    weights = context_weights(batch, ("eeg", "eeg2", "eog", "emg"), training)
    assert weights[0].tolist() == [2] * 6 + [1] * 6 + [1.5] * 12 + [3] * 8
    assert weights[1].tolist() == [1] * 12 + [0.5] * 12 + [1] * 8


def test_spliced_nights_seldom_go_from_wake_straight_to_rem(data):
    nights = np.array(
        [
            _stages_to_splice(np.random.default_rng(n), 96, with_wake=True, evened=1)
            for n in range(100)
        ]
    )
    before, after = nights[:, :-1], nights[:, 1:]
    assert np.mean(after[(before == 0) & (after != 0)] == 4) < 0.06
