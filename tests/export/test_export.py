import numpy as np
import onnx
import pytest

from sleeprt import InputError, load_model
from sleeprt.models.loading import BUNDLED, BUNDLED_NAMES, backend_of, card_of
from sleeprt.models.ort import open_session
from sleeprt_export.exporter import export_model
from sleeprt_export.nights import simulated_nights
from sleeprt_export.refit import output_logits, refit_output
from sleeprt_train.checkpoint import WEIGHTS, Checkpoint, load_checkpoint
from sleeprt_train.recipe import load_recipe
from support import agreement, run, slow, staged, write_edf
from tensorrt_rules import objections


def exported(checkpoint, precision):
    conditioning = checkpoint.recipe.resolved_conditioning()
    return export_model(
        checkpoint,
        precision,
        simulated_nights(conditioning, [0], 30),
        simulated_nights(conditioning, [1, 2], 8),
    )


@pytest.mark.parametrize("precision", ["fp16", "int8"])
@pytest.mark.parametrize(
    "name", [slow(name) if name == "psg_ensemble" else name for name in BUNDLED_NAMES]
)
def test_each_model_exports_smaller_within_tensorrts_rules_and_still_agrees(name, precision):
    if (name, precision) == ("heart_gru", "int8"):
        with pytest.raises(InputError, match="Export it in fp16"):
            exported(load_checkpoint(name), precision)
        return
    result = exported(load_checkpoint(name), precision)
    assert objections(onnx.load_from_string(result.content)) == []
    assert len(result.content) < result.float_bytes
    assert result.parity.agreement >= 0.9
    assert result.parity.largest_difference > 1e-5


@pytest.mark.parametrize("precision", ["fp32", "int8"])
def test_an_ensemble_exports_its_mean_and_its_votes(precision):
    recipe = load_recipe(
        "psg_ensemble",
        ["model.members=[{blocks=2,kernel=6,filters=8},{blocks=3,kernel=3,filters=8}]"],
    )
    result = exported(Checkpoint(recipe, recipe.build().state_dict()), precision)
    assert objections(onnx.load_from_string(result.content)) == []
    feed = {
        "signal": np.ones((1, 5, 3750), "f4"),
        "present": np.ones((1, 5), "f4"),
        "state": np.zeros((1, 1), "f4"),
    }
    mean, _, votes = open_session(result.content, "").run(None, feed)
    assert (mean.sum(), votes.sum()) == pytest.approx((1, 2))


@pytest.mark.parametrize("name", BUNDLED_NAMES)
def test_a_batch_gives_what_its_rows_give_alone(name):
    session = open_session((BUNDLED / f"{name}.onnx").read_bytes(), name)
    rng = np.random.default_rng(0)
    feed = {
        tensor.name: rng.random((3, *tensor.shape[1:]), "f4") for tensor in session.get_inputs()
    }
    alone = session.run(None, {key: values[2:] for key, values in feed.items()})
    assert session.run(None, feed)[0][2:] == pytest.approx(alone[0], abs=1e-4)


@pytest.mark.parametrize(
    ("name", "lookahead"), [("eeg_crnn", 0), ("eeg_crnn", 1), ("ppg_crnn", 10), ("ppg_crnn", 11)]
)
def test_one_channel_gets_the_whole_graphs_answers_as_far_back_as_it_looks(name, lookahead):
    model = load_model(name)
    backend, (night,) = backend_of(model), simulated_nights(card_of(model).conditioning, [0], 20)
    whole, alone = (
        backend.new_runner(),
        backend.new_runner(main_role_only=True, lookahead=lookahead),
    )
    night.signal[:, 1:] = night.present[:, 1:] = 0
    for inputs in zip(night.signal, night.present, strict=True):
        wanted, found = (
            runner.step(*inputs).probabilities[: lookahead + 1] for runner in (whole, alone)
        )
        assert found == pytest.approx(wanted, abs=1e-4)


def test_the_bundled_int8_resnet_is_its_checkpoint_at_a_third_of_the_size(eeg, tmp_path):
    in_float = exported(load_checkpoint("psg_resnet"), "fp32")
    (tmp_path / "float.onnx").write_bytes(in_float.content)
    assert (BUNDLED / "psg_resnet.onnx").stat().st_size <= len(in_float.content) / 3
    assert (
        agreement(staged(eeg, model="psg_resnet"), staged(eeg, model=tmp_path / "float.onnx"))
        >= 0.9
    )
    assert card_of(load_model("psg_resnet")).cost["multiply_adds"] == pytest.approx(318e6, rel=0.01)


def test_refitting_the_output_takes_back_an_error_that_the_features_predict():
    def dense_after(gain, offset):
        return onnx.parser.parse_model(
            f"""<ir_version: 8, opset_import: ["": 17]>
            g (float[1,3] signal) => (float[1,2] probabilities)
            <float gain = {{{gain}}}, float offset = {{{offset}}},
             float[2,3] w = {{1,2,3,-1,0,1}}, float[2] b = {{0,1}}>
            {{ scaled = Mul(signal, gain) features = Add(scaled, offset)
            logits = Gemm<transB=1>(features, w, b) probabilities = Softmax(logits) }}"""
        )

    feeds = [
        {"signal": row} for row in np.random.default_rng(0).normal(size=(1000, 1, 3)).astype("f4")
    ]
    exact, rounded = dense_after(1, 0), dense_after(0.9, 0.2)
    refit_output(rounded, output_logits(exact, feeds[:900]), feeds[:900])
    wanted, found = (output_logits(model, feeds[900:])["logits"] for model in (exact, rounded))
    assert found == pytest.approx(wanted, abs=0.08)  # off by up to 2 before


def test_an_export_under_the_limit_fails_and_writes_nothing(tmp_path, eeg, eeg_edf):
    sweep = np.sin(
        np.cumsum(np.linspace(0.7, 1.3, 3840))
    )  # nothing like sleep, so int8's ranges come out wrong
    unlike = write_edf(tmp_path / "sweep.edf", [("EEG", sweep + 1e-3 * eeg[:3840], 128)])
    flags = ["--precision", "int8", "--calibrate", unlike, "--check", eeg_edf, "--min-agreement", 1]
    done = run("export", "psg_resnet", *flags, "--out", tmp_path / "out.onnx", code=1)
    assert all(word in done.stdout for word in ("agreement", "size", "speed"))
    assert not (tmp_path / "out.onnx").exists()


def test_the_models_fit_their_budgets():
    assert (BUNDLED / "eeg_crnn.onnx").stat().st_size < 1e6
    assert (
        sum(path.stat().st_size for folder in (BUNDLED, WEIGHTS) for path in folder.iterdir())
        < 14e6
    )  # a wheel of 15 MB
