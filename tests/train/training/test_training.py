import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
import torch

from sleeprt import InputError, Stager
from sleeprt.cli import commands
from sleeprt.models.loading import BUNDLED
from sleeprt_train.checkpoint import load_checkpoint
from sleeprt_train.training.ranks import Ranks, local_device
from sleeprt_train.training.trainer import Trainer
from support import refusal, run, slow, stages, started, stream, wait_until

MEMBERS = (
    "model.members=[{blocks=3,kernel=6,filters=8,learning_rate=1e-2},"
    "{blocks=2,kernel=9,filters=8,learning_rate=1e-2}]"
)
TINY = {
    "eeg_crnn": ["model.width=12", "model.memory=12", "training.batch=6", "training.run_epochs=8"],
    "ppg_crnn": [
        "model.widths=[4,4,4,8,8,8]",
        "model.embedding=8",
        "model.windows=8",
        "training.run_epochs=8",
        "training.batch=4",
    ],
    "psg_resnet": ["model.stem=8", "model.inner=[2,4]", "model.blocks=1", "training.batch=8"],
    "psg_ensemble": [MEMBERS, "training.batch=8", "training.patience=0"],
    "psg_multi": ["model.width=8", "training.batch=6"],
}


def arguments(name, data, out, *changes, command="train"):
    changes = [
        "training.steps=60",
        "training.learning_rate=1e-2",
        "training.validation_steps=30",
        *TINY[name],
        *changes,
    ]
    return [command, name, "--data", data, "--out", out, *(f"--set={change}" for change in changes)]


def same_weights(first, second):
    return all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize("name", TINY)
def test_each_recipe_goes_from_edf_files_to_a_streaming_model_and_its_loss_falls(
    name, cohorts, tmp_path
):
    data = cohorts["ppg" if name == "ppg_crnn" else "psg"]
    assert "validation kappa" in run(*arguments(name, data, tmp_path)).stdout
    histories = [json.loads(path.read_text())["loss"] for path in tmp_path.rglob("history.json")]
    assert histories
    assert all(np.mean(losses[-15:]) < 0.93 * np.mean(losses[:5]) for losses in histories)
    assert list(tmp_path.rglob("events.out.tfevents*"))
    run("export", tmp_path, "--check", data / "sleeper0.edf")
    finals = [
        line
        for line in stream(data / "sleeper0.edf", "--model", tmp_path / "model.onnx")
        if line["final"]
    ]
    assert len(finals) == 50
    assert None not in stages(finals)


def test_a_killed_or_terminated_run_resumes_to_the_same_weights(cohorts, tmp_path):
    def command(out):
        return arguments(
            "eeg_crnn",
            cohorts["psg"],
            tmp_path / out,
            "training.checkpoint_steps=7",
            "training.steps=50",
        )

    run(*command("whole"))
    with started(*command("broken")):
        wait_until((tmp_path / "broken" / "last.pt").exists, 200)
    assert load_checkpoint(tmp_path / "broken" / "last.pt").resume["progress"]["step"] < 50
    assert "resuming" in run(*command("broken")).stderr
    assert same_weights(
        load_checkpoint(tmp_path / "whole").weights, load_checkpoint(tmp_path / "broken").weights
    )
    assert "another recipe" in run(*command("broken"), "--seed", 5, code=2).stderr

    with started(
        *command("ended"),
        "--set=training.checkpoint_steps=1000",
        "--set=training.validation_steps=3",
    ) as job:
        wait_until((tmp_path / "ended" / "model.pt").exists, 200)
        job.send_signal(signal.SIGTERM)
        said = job.communicate(timeout=100)[1]
    step = load_checkpoint(tmp_path / "ended" / "last.pt").resume["progress"]["step"]
    assert (job.returncode, f"saved step {step}" in said, "wrote" in said, 3 <= step < 50) == (
        1,
        True,
        False,
        True,
    )
    run(
        *command("ended"),
        "--set=training.checkpoint_steps=1000",
        "--set=training.validation_steps=3",
    )
    assert same_weights(
        load_checkpoint(tmp_path / "whole").weights, load_checkpoint(tmp_path / "ended").weights
    )


@pytest.mark.parametrize("fine_tuning", [False, slow(True)])
def test_two_torchrun_ranks_train_and_end_with_equal_weights(fine_tuning, cohorts, tmp_path):
    (tmp_path / "rank.py").write_text(
        "import os, torch\n"
        "from sleeprt.cli import main\n"
        "from sleeprt_train.training.trainer import Trainer\n"
        "run = Trainer.run\n"
        "def keeping(self):\n"
        "    best = run(self)\n"
        f"    torch.save(self._network.state_dict(), '{tmp_path}/' + os.environ['RANK'])\n"
        "    return best\n"
        "Trainer.run = keeping\n"
        "main()\n"
    )
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    train = arguments("eeg_crnn", cohorts["psg"], tmp_path / "run", "training.steps=30")
    if fine_tuning:
        train = [
            flag
            for flag in train
            if "=model." not in str(flag) and "learning_rate" not in str(flag)
        ]
        train.append("--init=eeg_crnn")
    subprocess.run(
        [*torchrun, tmp_path / "rank.py", *train],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        check=True,
        timeout=400,
    )
    first, second = (torch.load(tmp_path / rank, weights_only=True) for rank in "01")
    assert same_weights(first, second)
    losses = json.loads((tmp_path / "run" / "history.json").read_text())["loss"]
    assert fine_tuning or np.mean(losses[-10:]) < np.mean(losses[:3])


def test_a_short_search_resumes_and_yields_an_ensemble_that_streams(cohorts, tmp_path):
    small = [
        "training.steps=8",
        "search.most_blocks=3",
        "search.widest_kernel=9",
        "search.filters=[8]",
    ]
    command = arguments("psg_ensemble", cohorts["psg"], tmp_path, *small, command="tune")
    run(*command, "--trials", 2)
    assert run(*command, "--trials", 6).stderr.count("kappa") == 4
    assert len(load_checkpoint(tmp_path).recipe.model["members"]) == 5
    run("export", tmp_path, "--check", cohorts["psg"] / "sleeper0.edf")
    assert None not in stages(
        stream(cohorts["psg"] / "sleeper1.edf", "--model", tmp_path / "model.onnx")
    )


@pytest.mark.parametrize("name", ["eeg_crnn", "ppg_crnn"])
def test_a_bundled_model_is_fine_tuned_and_a_fold_lists_its_test_nights(name, cohorts, tmp_path):
    data = cohorts["ppg" if name == "ppg_crnn" else "psg"]
    changes = ["--set=training.steps=2", "--set=training.batch=2"]
    run("train", name, "--data", data, "--init", name, "--fold", "1/5", "--out", tmp_path, *changes)
    tuned, bundled = load_checkpoint(tmp_path), load_checkpoint(name)
    moved = [
        (tuned.weights[key] - bundled.weights[key]).abs().max()
        for key, _ in bundled.network().named_parameters()
    ]
    assert 0 < max(moved) < 1e-3
    assert tuned.recipe.card.training_data == (
        *bundled.recipe.card.training_data,
        f"{data.name}: 4 nights of 4 subjects",
    )
    assert tuned.recipe.name == f"{name}-tuned-{data.name}"
    marked = [
        f"Of its parent {name}, before fine-tuning: {limit}" for limit in bundled.recipe.card.limits
    ]
    assert list(tuned.recipe.card.limits) == marked != []
    assert all(
        torch.equal(tuned.weights[key], bundled.weights[key])
        for key in bundled.weights
        if "running_" in key
    )
    assert (
        json.loads(run("evaluate", tmp_path / "test.csv", "--json", "-").stdout)["pooled"]["first"][
            "epochs"
        ]
        == 50
    )


def test_an_exported_model_given_to_init_is_not_called_damaged(cohorts):
    told = refusal(
        "train", "eeg_crnn", "--data", cohorts["psg"], "--init", BUNDLED / "eeg_crnn.onnx"
    )
    assert ("model.pt" in told, "run's folder" in told, "damaged" in told) == (True, True, False)


def test_early_stopping_keeps_the_best_model(cohorts, tmp_path):
    changes = [
        "training.patience=2",
        "training.validation_steps=2",
        "training.learning_rate=3",
        "training.steps=500",
    ]
    run(*arguments("psg_resnet", cohorts["psg"], tmp_path, *changes))
    last = load_checkpoint(tmp_path / "last.pt")
    assert last.resume["progress"]["step"] < 500
    assert not same_weights(load_checkpoint(tmp_path).weights, last.weights)


@pytest.mark.parametrize(("name", "live"), [("psg_resnet", False), ("psg_ensemble", True)])
def test_published_conditioning_replays_and_is_refused_live_only_where_it_needs_the_future(
    name, live, cohorts, tmp_path
):
    night, model = cohorts["psg"] / "sleeper0.edf", tmp_path / "model.onnx"
    run(*arguments(name, cohorts["psg"], tmp_path, "conditioning=published", "training.steps=3"))
    run("export", tmp_path, "--check", night)
    assert [line["epoch"] for line in stream(night, "--model", model) if line["stage"]] == list(
        range(50)
    )
    if live:
        assert Stager(model, channels=["C4-M1"], rate_hz=125).roles == {"eeg": "C4-M1"}
    else:
        assert "cannot run live" in refusal("stream", "--source", "lsl", "--model", model)


def test_a_checkpoint_that_would_run_code_or_is_too_new_is_refused(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for content, message in [
        ({"format": 1, "recipe": Trap()}, "damaged"),
        ({"format": 99}, "Upgrade"),
    ]:
        torch.save(content, tmp_path / "model.pt")
        with pytest.raises(InputError, match=message):
            load_checkpoint(tmp_path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("scaled", [(False, True), (True, False)])
def test_a_run_resumes_with_or_without_a_gpus_loss_scaler(cohorts, tmp_path, monkeypatch, scaled):
    flags = arguments(
        "eeg_crnn", cohorts["psg"], tmp_path, "training.steps=4", "training.checkpoint_steps=2"
    )
    finished = Trainer._finished
    for last_step, is_on in zip((2, 4), scaled, strict=True):
        monkeypatch.setattr(Ranks, "mixed_precision", is_on)
        monkeypatch.setattr(
            Trainer, "_finished", lambda t, n=last_step: finished(t) or t._progress.step >= n
        )
        in_process(flags)
        resume = load_checkpoint(tmp_path / "last.pt").resume
        assert (resume["progress"]["step"], bool(resume["scaler"])) == (last_step, is_on)


def in_process(flags):
    commands.main(list(map(str, flags)), standalone_mode=False)


@pytest.mark.parametrize("name", ["eeg_crnn", "psg_resnet"])
@pytest.mark.parametrize("overflow", ["gradient", "activation"])
def test_muon_in_fp16_survives_an_overflow(name, overflow, cohorts, tmp_path, monkeypatch):
    """Autocast and the scaler are the real ones, switched on for the CPU."""
    step, scales = Trainer._step, []

    def overflowing(trainer, model):
        with ExitStack() as hooks:
            if trainer._progress.step == 6 and overflow == "gradient":
                trainer._scaler._scale.fill_(2.0**40)
            elif trainer._progress.step == 6:
                for layer in model.modules():
                    if isinstance(layer, torch.nn.Conv1d | torch.nn.Conv2d):
                        hooks.enter_context(
                            layer.register_forward_hook(lambda _, given, made: made * 6e4 * 6e4)
                        )
            went_well = step(trainer, model)
        scales.append(trainer._scaler.get_scale())
        trainer._scaler._scale.clamp_(max=2.0**12)
        return went_well

    monkeypatch.setattr(Ranks, "mixed_precision", True)
    monkeypatch.setattr(Trainer, "_step", overflowing)
    in_process(
        arguments(name, cohorts["psg"], tmp_path, "training.optimiser=muon", "training.steps=25")
    )
    assert scales[6] == (2.0**39 if overflow == "gradient" else 2.0**11)
    assert all(weights.isfinite().all() for weights in load_checkpoint(tmp_path).weights.values())
    losses = json.loads((tmp_path / "history.json").read_text())["loss"]
    assert [at for at, loss in enumerate(losses) if loss is None] == (
        [] if overflow == "gradient" else [6]
    )
    assert np.mean(losses[-8:]) < np.mean(losses[:4])


@pytest.mark.parametrize("steps", [6, 500])
def test_a_loss_that_stays_non_finite_stops_the_run_and_writes_no_model(steps, cohorts, tmp_path):
    changes = ["training.learning_rate=1e30", f"training.steps={steps}"]
    said = refusal(*arguments("psg_resnet", cohorts["psg"], tmp_path, *changes))
    assert f"not been finite for {min(steps // 2, 20)} steps" in said
    assert "training.learning_rate below 1e+30" in said
    assert not (tmp_path / "model.pt").exists()


def test_a_search_goes_on_past_a_trial_that_diverges(cohorts, tmp_path, monkeypatch):
    def suggest(trial, recipe):
        rate = trial.suggest_float("learning_rate", *[1e30 if trial.number == 0 else 1e-3] * 2)
        return {"blocks": 2, "kernel": 3, "filters": 8, "learning_rate": rate}

    monkeypatch.setattr("sleeprt_train.training.search._suggest", suggest)
    in_process(
        [
            *arguments(
                "psg_ensemble", cohorts["psg"], tmp_path, "training.steps=6", command="tune"
            ),
            "--trials=2",
        ]
    )
    assert [
        member["learning_rate"] for member in load_checkpoint(tmp_path).recipe.model["members"]
    ] == [1e-3]


def test_more_ranks_than_gpus_get_a_message(monkeypatch):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(InputError, match=r"2 ranks .* 1 GPU.*--nproc-per-node gpu"):
        local_device()
