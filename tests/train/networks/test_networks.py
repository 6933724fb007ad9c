from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from sleeprt import load_model
from sleeprt.models.loading import backend_of
from sleeprt_train.checkpoint import load_checkpoint
from sleeprt_train.data.batches import Batch
from sleeprt_train.networks.base import Predictions
from sleeprt_train.recipe import Training, load_recipe
from sleeprt_train.training.loss import batch_stage_weights, context_weights, stage_loss
from sleeprt_train.training.muon import Muon
from sleeprt_train.training.trainer import Progress, learning_rate


def batch_of(signal, present, first=0):
    n_epochs = signal.shape[1]
    elapsed = first + torch.arange(float(n_epochs))[None]
    return Batch(
        signal * present[..., None],
        present,
        torch.zeros(1, n_epochs, dtype=torch.long),
        torch.ones(1, 5) > 0,
        elapsed,
    )


def streamed(name, batch):
    runner = backend_of(load_model(name)).new_runner()
    return np.array(
        [
            runner.step(*inputs).probabilities
            for inputs in zip(batch.signal[0].numpy(), batch.present[0].numpy(), strict=True)
        ]
    )


def test_the_resnet_has_the_published_depth_widths_and_input():
    recipe = load_recipe("psg_resnet")
    network, conditioning = recipe.build(), recipe.resolved_conditioning()
    weighted = [
        m
        for name, m in network.named_modules()
        if isinstance(m, nn.Conv2d | nn.Linear) and "project" not in name
    ]
    assert len(weighted) == 50
    assert (weighted[0].in_channels, weighted[0].out_channels, weighted[0].kernel_size) == (
        5,
        64,
        (1, 16),
    )
    assert [(m.out_channels, m.kernel_size[1]) for m in weighted[1:-1]] == [
        shape
        for layer in (1, 2, 3, 4)
        for shape in [(16 * layer, 1), (16 * layer, 3), (64 * layer, 1)] * 4
    ]
    assert sum("project" in name for name, _ in network.named_modules()) == 3
    assert sum(weights.numel() for weights in network.parameters()) == pytest.approx(
        428_000, rel=0.01
    )
    assert (len(conditioning.roles), conditioning.epoch_samples) == (5, 6000)
    assert [
        learning_rate(recipe.training, Progress(step)) for step in (0, 49_999, 50_000, 100_000)
    ] == pytest.approx([1e-3, 1e-3, 1e-4, 1e-5])


def test_the_published_five_have_their_shapes_and_stop_at_1024_filters():
    with torch.device("meta"):
        members = load_recipe("psg_ensemble").build().members
    layers = [[m for m in member.modules() if isinstance(m, nn.Conv2d)] for member in members]
    assert [
        (len(convs), convs[0].kernel_size[1], convs[0].out_channels, convs[-1].out_channels)
        for convs in layers
    ] == [
        (7, 6, 16, 1024),
        (9, 9, 8, 1024),
        (7, 13, 8, 512),
        (7, 3, 8, 512),
        (7, 10, 64, 1024),
    ]


@torch.no_grad()
def test_validation_scores_an_ensemble_on_all_its_members():
    network = load_checkpoint("psg_ensemble").network()
    batch = batch_of(
        torch.randn(1, 3, 5, 3750, generator=torch.Generator().manual_seed(0)), torch.ones(1, 3, 5)
    )
    scored = network.first_answer(network(batch).logits)[0]
    assert scored.numpy() == pytest.approx(streamed("psg_ensemble", batch)[:, 0], abs=1e-3)


@torch.no_grad()
@pytest.mark.parametrize("newest", [0, 30, 129])
def test_streaming_ppg_equals_the_full_network_on_the_same_100_windows(ppg, newest):
    signal = torch.tensor(np.resize(ppg - ppg.mean(), (1, 130, 1, 1920)) * 2, dtype=torch.float32)
    present = (torch.arange(130) % 17 != 5).float()[None, :, None]
    found = streamed("ppg_crnn", batch_of(signal, present))[newest]
    last_100 = [
        torch.cat((torch.zeros_like(part[:, :99]), part), dim=1)[:, newest : newest + 100]
        for part in (signal, present)
    ]
    full = (
        load_checkpoint("ppg_crnn")
        .network()(batch_of(*last_100, first=newest - 99))
        .logits[0, :, 0]
        .softmax(-1)
    )
    assert np.abs(found - full.flip(0)[: len(found)].numpy()).max() < 1e-4


@torch.no_grad()
@pytest.mark.parametrize(
    ("name", "age", "head"),
    [
        ("eeg_crnn", 0, 0),
        ("eeg_crnn", 3, 4),
        ("psg_multi", 1, 0),
        ("heart_gru", 0, 0),
        ("heart_gru", 7, 7),
    ],
)
def test_the_bundled_graph_streams_what_the_network_was_trained_to_give(name, age, head):
    torch.manual_seed(0)
    checkpoint = load_checkpoint(name)
    conditioning = checkpoint.recipe.resolved_conditioning()
    signal = torch.randn(1, 12, len(conditioning.roles), conditioning.epoch_samples).cumsum(-1) / 20
    signal += name == "heart_gru"  # intervals of about a second
    present = (torch.rand(signal.shape[:3]) < 0.7).float().index_fill(2, torch.tensor(0), 1)
    batch = batch_of(signal, present)
    trained = checkpoint.network()(batch).logits[0, : 12 - age, head].softmax(-1)
    assert np.abs(streamed(name, batch)[age:, age] - trained.numpy()).max() < 1e-3


def test_the_loss_ignores_unscored_epochs_and_stages_that_a_source_lacks():
    logits = torch.tensor([[[[0.0, 9, 9, 0, 9]], [[5.0, 0, 0, 0, 0]]]])
    batch = replace(
        batch_of(torch.zeros(1, 2, 1, 1), torch.ones(1, 2, 1)),
        stages=torch.tensor([[0, -1]]),
        allowed=torch.tensor([[1, 0, 0, 1, 0]]) > 0,
    )
    assert stage_loss(
        Predictions(logits, torch.ones(1, 2, 1)), batch, torch.ones(5)
    ).item() == pytest.approx(np.log(2))


def test_the_weighted_loss_gives_each_stage_in_the_batch_an_equal_say():
    logits = torch.randn(1, 4, 1, 5)
    batch = replace(
        batch_of(torch.zeros(1, 4, 1, 1), torch.ones(1, 4, 1)), stages=torch.tensor([[2, 2, 2, 4]])
    )
    each = nn.functional.cross_entropy(logits[0, :, 0], batch.stages[0], reduction="none")
    found = stage_loss(Predictions(logits, torch.ones(1, 4, 1)), batch, batch_stage_weights(batch))
    assert found.item() == pytest.approx((each[:3].mean() + each[3]).item() / 2, rel=1e-5)


def test_wake_counts_more_without_eyes_and_n3_less_for_six_minutes_after_n2():
    present = torch.ones(1, 17, 2)
    present[0, 1, 1] = 0
    batch = replace(
        batch_of(torch.zeros(1, 17, 2, 1), present), stages=torch.tensor([[0, 0, 3, 2] + [3] * 13])
    )
    found = context_weights(
        batch, ("eeg", "eog"), Training(eeg_only_wake_weight=2.0, early_n3_weight=0.5)
    )
    assert found[0].tolist() == [1, 2, 1, 1] + [0.5] * 12 + [1]


def test_muon_steps_about_as_far_along_a_weak_direction_as_along_a_strong_one():
    matrix, bias = nn.Parameter(torch.zeros(8, 8)), nn.Parameter(torch.zeros(8))
    matrix.grad, bias.grad = torch.logspace(0, -2, 8).diag(), torch.ones(8)
    Muon([matrix, bias], lr=0.1, weight_decay=0).step()
    assert 0.5 < (matrix.diag().max() / matrix.diag().min()).item() <= 1
    assert matrix.diag().max() < 0
    assert bias.tolist() == pytest.approx([-0.1] * 8)
