"""Stand-ins have the shapes of the models that they are named for, and random weights."""

import gc
import json
import subprocess
import sys
import warnings
from dataclasses import dataclass, replace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from click.testing import CliRunner

import tensorrt_stand_in
from sleeprt import InputError, Stager, load_model
from sleeprt.conditioning import condition_source
from sleeprt.models.loading import card_of
from sleeprt.sources import ArraySource, Channel
from sleeprt_export.foreign.command import import_model
from sleeprt_export.graph import _inline_constants
from sleeprt_sim.body.night import simulate_night
from support import answers, refusal, run, staged, stream
from tensorrt_rules import objections

LABELS = {"eeg": "EEG C4-M1", "eeg2": "EEG O2-M1", "eog": "EOG E1-M2", "ecg": "ECG", "ppg": "Pleth"}
FIVE = ["W", "N1", "N2", "N3", "REM"]


class StandIn(torch.nn.Module):
    """Every epoch, channel and part of an epoch has weights of its own, so no wrong
    order can pass.
    """

    def __init__(self, case):
        super().__init__()
        torch.manual_seed(0)
        self.case, spec = case, case.spec
        self.features = torch.nn.Linear(16 * len(spec["roles"]), len(spec["classes"]))
        self.context = torch.nn.Linear(spec["window_epochs"], spec["window_epochs"])

    def forward(self, given):
        epochs = self.case.unpack(given)  # (batch, epochs, channels, samples)
        parts = epochs.reshape(*epochs.shape[:3], 8, -1)
        features = (
            torch.cat((parts.mean(-1), parts.relu().mean(-1)), -1).flatten(2) / self.case.size
        )
        logits = self.features(features)
        logits = 2 * logits + self.context(logits.transpose(1, 2)).transpose(1, 2)
        return self.case.finish(
            logits.softmax(-1) if self.case.spec["output"] == "probabilities" else logits
        )


@dataclass
class Case:
    spec: dict
    pack: object  # from (batch, epochs, channels, samples) to the model's input
    unpack: object
    to_ours: object = lambda p: p
    finish: object = lambda output: output
    size: float = 1.0
    opset: int = 17


def spec(roles, rate_hz, window_epochs, layout, scale, output, classes=FIVE, **more):
    told = {
        "name": "theirs",
        "roles": roles.split(),
        "rate_hz": rate_hz,
        "window_epochs": window_epochs,
    }
    return (
        told
        | {"layout": layout.split(), "scale": scale, "output": output, "classes": classes}
        | more
    )


def swapped(tensor):
    return tensor.swapaxes(2, 3)


def same(tensor):
    return tensor


CASES = {
    "u-sleep": Case(
        spec("eeg eog", 128, 35, "batch epochs samples channels", "iqr", "probabilities"),
        swapped,
        swapped,
    ),
    "u-sleep-eeg": Case(
        spec("eeg", 128, 35, "batch epochs samples channels", "iqr", "probabilities"),
        swapped,
        swapped,
    ),
    "ezscore": Case(
        spec(
            "eeg eeg2",
            64,
            6,
            "batch epochs samples channels",
            "microvolts",
            "probabilities",
            highpass_hz=0.5,
        )
        | {"classes": ["N3", "N2", "N1", "REM", "W", "artefact"]},
        swapped,
        swapped,
        lambda p: p[[4, 2, 1, 0, 3]] + p[5] / 5,
        size=20,
    ),
    "tinysleepnet": Case(
        spec(
            "eeg eog",
            100,
            21,
            "batch epochs channels samples",
            "zscore",
            "logits",
            highpass_hz=0.3,
            lowpass_hz=40,
        ),
        same,
        same,
    ),
    "wav2sleep": Case(
        spec(
            "ppg",
            34.133,
            8,
            "batch samples",
            "zscore",
            "logits",
            ["W", "light", "deep", "REM"],
            scale_epochs=12,
        ),
        lambda epochs: epochs.reshape(1, -1),
        lambda given: given.reshape(-1, 8, 1, 1024),
    ),
    "one epoch": Case(
        spec("eeg", 100, 1, "batch channels samples", "zscore", "logits", scale_epochs=1),
        lambda epochs: epochs[:, 0],
        lambda given: given[:, None],
        finish=lambda output: output[:, 0],
        opset=9,
    ),
    "classes first": Case(
        spec(
            "eeg eog",
            100,
            5,
            "batch channels one samples",
            "iqr",
            "logits",
            output_layout=["classes", "epochs"],
        ),
        lambda epochs: epochs.swapaxes(1, 2).reshape(1, 2, 1, -1),
        lambda given: given.reshape(-1, 2, 5, 3000).swapaxes(1, 2),
        finish=lambda output: output.transpose(1, 2),
        opset=12,
    ),
}


def write_original(case, path, network=None):
    told = case.spec
    example = case.pack(
        torch.randn(1, told["window_epochs"], len(told["roles"]), round(30 * told["rate_hz"]))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        names = {
            "input_names": ["signal"],
            "output_names": ["probabilities"],
            "dynamic_axes": {"signal": {0: "batch"}},
        }
        torch.onnx.export(
            network or StandIn(case),
            (example,),
            path,
            opset_version=case.opset,
            dynamo=False,
            **names,
        )
    model = onnx.load(path)
    _inline_constants(
        model.graph
    )  # the stand-in for TensorRT knows only the operators of our own graphs
    onnx.save(model, path)
    return path


def imported(name, folder, network=None, **changes):
    told = {key: value for key, value in (CASES[name].spec | changes).items() if value is not None}
    (folder / "spec.toml").write_text(
        "".join(f"{key} = {json.dumps(value)}\n" for key, value in told.items())
    )
    spec_name = name if name.startswith("u-sleep") and not changes else folder / "spec.toml"
    arguments = [
        write_original(CASES[name], folder / "theirs.onnx", network),
        "--spec",
        spec_name,
        "--out",
        folder / "ours.onnx",
    ]
    result = CliRunner().invoke(
        import_model, list(map(str, arguments)), standalone_mode=False, catch_exceptions=False
    )
    assert result.return_value == 0, result.output
    return folder / "ours.onnx"


@pytest.fixture(scope="module")
def signals(ppg):
    source = simulate_night(3, 40, "psg", 128).source
    return {"Pleth": ppg[: 40 * 1920]} | {
        c.label: s for c, s in zip(source.channels, source.signals, strict=True)
    }


@pytest.mark.parametrize("name", CASES)
def test_an_imported_model_gives_its_originals_probabilities_at_any_chunk_size(
    name, signals, tmp_path
):
    case, model = CASES[name], load_model(imported(name, tmp_path))
    roles = {role: LABELS[role] for role in case.spec["roles"]}
    labels, rate_hz, n_window = (
        list(roles.values()),
        64 if "ppg" in roles else 128,
        case.spec["window_epochs"],
    )
    source = ArraySource(
        "night", [Channel(label, rate_hz) for label in labels], [signals[each] for each in labels]
    )
    epochs = np.array(
        [frame.signal for frame in condition_source(source, card_of(model).conditioning, roles)],
        float,
    )
    if case.spec["scale"] == "zscore":
        pasts = [
            epochs[max(0, at + 1 - case.spec.get("scale_epochs", 240)) : at + 1]
            for at in range(len(epochs))
        ]
        epochs = np.array(
            [(p[-1] - p.mean((0, 2))[:, None]) / p.std((0, 2))[:, None] for p in pasts]
        )
    padded = np.pad(epochs, ((n_window - 1, 0), (0, 0), (0, 0))).astype(np.float32)
    session = onnxruntime.InferenceSession(tmp_path / "theirs.onnx")

    def theirs(newest, age):
        (output,) = session.run(
            None, {"signal": case.pack(padded[None, newest : newest + n_window])}
        )
        row = (output[0].T if name == "classes first" else np.atleast_2d(output[0]))[
            -1 - age
        ].astype(float)
        return case.to_ours(
            np.exp(row) / np.exp(row).sum() if case.spec["output"] == "logits" else row
        )

    samples, age, runs = np.stack(source.signals, axis=1), min(2, n_window - 1), []
    for n_chunk in (len(samples), 1000, 37):
        stager = Stager(model, channels=labels, rate_hz=rate_hz, roles=roles, lookahead=age)
        runs.append(
            [
                e
                for at in range(0, len(samples), n_chunk)
                for e in stager.push(samples[at : at + n_chunk])
            ]
        )
    assert answers(runs[0]) == answers(runs[1]) == answers(runs[2])
    expected = np.array([theirs(e.index + age * e.final, age * e.final) for e in runs[0]])
    assert (len(expected), expected.std(axis=0).max() > 0.01) == (40 + (40 - age) * (age > 0), True)
    assert np.array([list(e.probabilities.values()) for e in runs[0]]) == pytest.approx(
        expected, abs=1e-5
    )


def test_the_commands_and_tensorrt_take_an_imported_model_unchanged(
    eeg, eeg_edf, tmp_path, monkeypatch
):
    model = imported(
        "tinysleepnet", tmp_path, classes=["W", "LIGHT", "DEEP", "REM", "ARTEFACT"], clip=8
    )
    lines = stream(
        eeg_edf, "--model", model, "--trigger", "any=W+LIGHT+N3+REM,confidence=0.99", "--hop", 15
    )
    assert (lines[-1]["triggers"], list(lines[-1]["probabilities"])) == (
        ["any"],
        ["W", "LIGHT", "DEEP", "REM"],
    )
    done = run(
        "evaluate", eeg_edf, "--model", model, "--json", "-", "--trigger", "cue=N3", "--hop", 15
    )
    called = [
        sum(line["stage"] == name for line in lines if line["final"])
        for name in lines[-1]["probabilities"]
    ]
    assert (
        np.sum(json.loads(done.stdout)["pooled"]["final"]["confusion"], axis=0).tolist() == called
    )
    table = run(
        "score", eeg_edf, "--model", model, "--format", "csv", "--summary", tmp_path / "night.csv"
    ).stdout
    assert (
        "LIGHT"
        in run(
            "stream", "--source", eeg_edf, "--model", model, "--format", "csv"
        ).stdout.splitlines()[0]
    )
    assert (
        "LIGHT" in table.splitlines()[0],
        "LIGHT_min" in (tmp_path / "night.csv").read_text(),
    ) == (True, True)
    assert json.loads(done.stdout)["classes"] == ["W", "LIGHT", "DEEP", "REM"]
    assert "needs eeg and eog" in done.stderr
    assert (
        json.loads(run("bench", "--model", model, "--epochs", 5, "--json").stdout)[0]["model"]
        == "theirs"
    )

    assert objections(onnx.load(model)) == []
    gpu = tensorrt_stand_in.install(monkeypatch)
    try:
        on_gpu = answers(staged(eeg[: 5 * 3840], model=model.with_suffix(".trt")))
    finally:
        gc.collect()
        tensorrt_stand_in.forget_backend()
    assert (on_gpu, gpu.builds) == (answers(staged(eeg[: 5 * 3840], model=model)), 1)


@pytest.mark.parametrize(
    ("classes", "told_apart", "split"),
    [
        ("W, NREM, REM", "NREM LIGHT+DEEP W+REM", "N3 DEEP N2 LIGHT"),
        ("W, LIGHT, DEEP, REM", "N3 N1+N2", "N1 N2 N2+N3"),
    ],
)
def test_a_trigger_cannot_name_part_of_a_class_and_fewer_classes_are_told(
    classes, told_apart, split, eeg_edf, tmp_path
):
    case, names = CASES["tinysleepnet"], classes.split(", ")
    network = StandIn(replace(case, spec=case.spec | {"classes": names}))
    model = imported("tinysleepnet", tmp_path, network, classes=names)
    for words in told_apart.split():
        Stager(model, channels=["EEG"], rate_hz=128, triggers=f"t={words}")
    for words in split.split():
        with pytest.raises(InputError, match=f"cannot tell.*Name its classes: {classes}"):
            Stager(model, channels=["EEG"], rate_hz=128, triggers=f"t={words}")
    streaming = ("stream", "--source", eeg_edf, "--epochs", 2)
    for command in (streaming, ("score", eeg_edf), ("evaluate", eeg_edf, "--model", "eeg_crnn")):
        assert classes in refusal(*command, "--model", model, "--trigger", "t=N2")
    assert (
        run(*streaming, "--model", model, "--classes", 5).stderr.count(
            f"({classes}), so it answers in those"
        )
        == 1
    )
    assert "answers in those" not in run(*streaming, "--model", model, "--classes", 3).stderr


def test_import_needs_no_torch_and_the_other_commands_point_to_it(eeg_edf, tmp_path):
    theirs = write_original(CASES["u-sleep-eeg"], tmp_path / "theirs.onnx")
    assert "sleeprt import" in refusal("stream", "--source", eeg_edf, "--model", theirs)
    assert "sleeprt import" in refusal("export", theirs)
    bare = (
        "import sys; sys.modules.update(torch=None, scipy=None); import sleeprt.cli; "
        "sleeprt.cli.main()"
    )
    command = ["import", theirs, "--spec", "u-sleep-eeg", "--out", tmp_path / "ours.onnx"]
    subprocess.run([sys.executable, "-c", bare, *command], check=True, capture_output=True)
    assert load_model(tmp_path / "ours.onnx").name == "u-sleep-eeg"
    assert "already" in refusal(
        "import", tmp_path / "ours.onnx", "--spec", "u-sleep-eeg", "--out", tmp_path / "x.onnx"
    )
    assert "cannot be read as an ONNX" in refusal(
        "import", eeg_edf, "--spec", "u-sleep", "--out", tmp_path / "x.onnx"
    )


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("tinysleepnet", {"output": "probabilities"}, 'gives no probabilities.*output = "logits"'),
        ("ezscore", {"output": "logits"}, "probabilities already"),
        ("ezscore", {"classes": FIVE}, r"as \[6, 6\], and the spec has 5 classes"),
        (
            "ezscore",
            {"rate_hz": 128},
            r"takes \[any, 6, 1920, 2\], and the spec makes \[1 batch, 6 epochs, 3840 samples",
        ),
        ("ezscore", {"layout": ["batch", "epochs", "channels", "samples"]}, "Check its layout"),
        ("ezscore", {"layout": ["batch", "epochs", "samples"]}, "channels too"),
        ("ezscore", {"classes": ["W", "N1", "N2", "N2", "REM"]}, "give in its order"),
        ("ezscore", {"classes": [0, 1, 2, 3, 4]}, "a list of texts"),
        ("ezscore", {"roles": ["eeg", "eeg"]}, "roles must be distinct"),
        ("ezscore", {"roles": []}, "roles must be distinct"),
        ("ezscore", {"scale": "robust"}, "one of iqr, zscore, microvolts"),
        ("ezscore", {"scale": None}, "lacks scale"),
        ("ezscore", {"rate": 64}, r"Did you mean rate_hz\?$"),
        ("ezscore", {"rate_hz": 64.01}, "whole number of samples"),
        ("ezscore", {"window_epochs": 10**6}, "give 1 to 16,000,000"),
        ("ezscore", {"lookahead": 6}, "5 epochs at most"),
        ("ezscore", {"output_name": "y"}, "one of probabilities"),
    ],
)
def test_a_spec_that_does_not_fit_is_refused_with_its_fix(name, changes, message, tmp_path):
    with pytest.raises(InputError, match=message):
        imported(name, tmp_path, **changes)
    assert not (tmp_path / "ours.onnx").exists()


def test_a_model_that_divides_by_each_epochs_size_stages_before_its_window_is_full(eeg, tmp_path):
    case = CASES["tinysleepnet"]
    network = StandIn(
        Case(case.spec, same, lambda given: given / given.abs().mean(-1, keepdim=True))
    )
    model = imported("tinysleepnet", tmp_path, network)
    assert all(epoch.stage for epoch in staged(eeg[: 3 * 3840], model=model))


def test_a_model_whose_answers_are_random_is_not_written(tmp_path):
    case = CASES["tinysleepnet"]
    network = StandIn(
        Case(case.spec, same, same, finish=lambda output: output + torch.randn_like(output))
    )
    with pytest.raises(AssertionError, match="differ from the original's"):
        imported("tinysleepnet", tmp_path, network)
    assert not (tmp_path / "ours.onnx").exists()


def test_the_order_of_as_many_epochs_as_classes_is_found(eeg, tmp_path):
    imported("classes first", tmp_path)
    told = staged(eeg[: 6 * 3840], model=tmp_path / "ours.onnx")
    imported("classes first", tmp_path, output_layout=None)
    found = staged(eeg[: 6 * 3840], model=tmp_path / "ours.onnx")
    assert [epoch.probabilities for epoch in found] == [epoch.probabilities for epoch in told]


@pytest.mark.parametrize(
    "labels", [{"classlabels_int64s": range(5)}, {"classlabels_strings": sorted(FIVE)}]
)
def test_scikit_learns_list_of_maps_is_imported_in_the_order_of_its_labels(labels, eeg, tmp_path):
    make = onnx.helper
    nodes = [
        make.make_node("Gemm", ["signal", "weights", "bias"], ["logits"]),
        make.make_node("ArgMax", ["logits"], ["label"], axis=1, keepdims=0),
        make.make_node("Softmax", ["logits"], ["odds"]),
        make.make_node("ZipMap", ["odds"], ["maps"], domain="ai.onnx.ml", **labels),
    ]
    values = {"weights": np.zeros((3000, 5), "f4"), "bias": np.log(np.float32([1, 1, 6, 1, 1]))}
    graph = make.make_graph(
        nodes,
        "theirs",
        [make.make_tensor_value_info("signal", onnx.TensorProto.FLOAT, [None, 3000])],
        [
            make.make_tensor_value_info("label", onnx.TensorProto.INT64, [None]),
            make.make_empty_tensor_value_info("maps"),
        ],
        [onnx.numpy_helper.from_array(each, name) for name, each in values.items()],
    )
    opsets = [make.make_opsetid("", 13), make.make_opsetid("ai.onnx.ml", 1)]
    onnx.save(make.make_model(graph, opset_imports=opsets, ir_version=8), tmp_path / "theirs.onnx")
    told = spec("eeg", 100, 1, "batch samples", "zscore", "probabilities")
    (tmp_path / "spec.toml").write_text(
        "".join(f"{key} = {json.dumps(value)}\n" for key, value in told.items())
    )
    command = (
        "import",
        tmp_path / "theirs.onnx",
        "--spec",
        tmp_path / "spec.toml",
        "--out",
        tmp_path / "ours.onnx",
    )
    if "classlabels_strings" in labels:
        assert "gives its classes as ['N1', 'N2', 'N3', 'REM', 'W']" in refusal(*command)
    else:
        run(*command)
        assert staged(eeg[:3840], model=tmp_path / "ours.onnx")[0].probabilities[
            "N2"
        ] == pytest.approx(0.6)
