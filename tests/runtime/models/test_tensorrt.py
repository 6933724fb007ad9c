import gc
import shutil
import sys
from unittest import mock

import numpy as np
import onnx
import pytest

import tensorrt_stand_in
from sleeprt import InputError, Stager, load_model
from sleeprt.models.loading import BUNDLED, BUNDLED_NAMES, backend_of, tensorrt_obstacle
from sleeprt.models.ort import open_session
from support import answers, refusal, run, staged
from tensorrt_rules import objections

OBSTACLE = tensorrt_obstacle()


@pytest.fixture
def install(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    yield lambda *platform: tensorrt_stand_in.install(monkeypatch, *platform)
    gc.collect()
    tensorrt_stand_in.forget_backend()


@pytest.mark.parametrize("name", BUNDLED_NAMES)
def test_every_bundled_graph_keeps_tensorrts_rules(name):
    assert objections(onnx.load(BUNDLED / f"{name}.onnx")) == []


def test_the_rules_catch_an_asymmetric_zero_point_and_an_unknown_operator():
    model = onnx.load(BUNDLED / "psg_resnet.onnx")
    next(
        tensor for tensor in model.graph.initializer if "zero_point" in tensor.name
    ).raw_data = b"\x80"
    model.graph.node[-1].op_type = "STFT"
    assert set(objections(model)) == {"Q/DQ that is not symmetric int8", "operator STFT"}


@pytest.mark.parametrize("version", ["10.3.0", "11.0.0"])
@pytest.mark.parametrize("name", BUNDLED_NAMES)
def test_an_engine_is_built_once_and_gives_onnx_runtimes_results(install, eeg, ppg, name, version):
    gpu = install(version)
    signal = (
        (ppg[: 8 * 1920], 64, ["PPG"])
        if name in ("ppg_crnn", "heart_gru")
        else (eeg[: 8 * 3840], 128, ["EEG"])
    )
    assert backend_of(load_model(f"{name}.trt")).name == "tensorrt"
    assert answers(staged(*signal, model=f"{name}.trt", hop_s=15)) == answers(
        staged(*signal, model=name, hop_s=15)
    )
    assert gpu.builds == 1


def test_an_epoch_allocates_nothing_and_the_state_stays_on_the_device(install, eeg):
    gpu = install()
    stager = Stager("eeg_crnn.trt", channels=["EEG"], rate_hz=128)
    allocations, gpu.copied = gpu.allocations, []
    stager.push(eeg[:3840])
    assert gpu.allocations == allocations
    assert gpu.copied == [4 * 4 * 1920, 4 * 4, 4 * 7 * 5]  # signal, present, probabilities
    del stager
    gc.collect()
    assert not gpu.memory


def test_the_state_can_be_saved_and_restored_and_a_failed_run_is_an_error(install):
    gpu = install()
    first, second = (
        backend_of(load_model("eeg_crnn", backend="tensorrt")).new_runner() for _ in range(2)
    )
    inputs = np.random.default_rng(0).normal(size=(4, 1920)), np.ones(4)
    first.step(*inputs)
    second.write_state(first.read_state())
    assert np.array_equal(first.step(*inputs).probabilities, second.step(*inputs).probabilities)
    gpu.fail_next_run = True
    with pytest.raises(RuntimeError, match="could not run"):
        first.step(*inputs)


@pytest.mark.parametrize("platform", [("10.13.0", "Orin"), ("10.3.0", "Thor")])
def test_an_engine_from_elsewhere_says_how_to_rebuild_and_a_cached_one_rebuilds_itself(
    install, tmp_path, platform
):
    install()
    shutil.copy(BUNDLED / "eeg_crnn.onnx", "mine.onnx")
    load_model("mine.trt"), load_model("eeg_crnn.trt")
    (tmp_path / "mine.onnx").unlink()
    assert load_model("mine.trt").name == "eeg_crnn"
    gpu = install(*platform)
    with pytest.raises(InputError, match=r"built for TensorRT 10.3.0 on Orin.*rebuild"):
        load_model("mine.trt")
    load_model("eeg_crnn.trt")
    assert gpu.builds == 1


def test_a_damaged_engine_says_how_to_rebuild(install, tmp_path):
    install()
    shutil.copy(BUNDLED / "eeg_crnn.onnx", "mine.onnx")
    load_model("mine.trt")
    (tmp_path / "mine.trt").write_bytes(b"junk")
    with pytest.raises(InputError, match=r"cannot load.*rebuild"):
        load_model("mine.trt")


def test_doctor_compares_each_engine_with_onnx_runtime(install):
    from click.testing import CliRunner

    from sleeprt.cli.doctor import doctor

    install()
    assert CliRunner().invoke(doctor).output.count(
        "differs from ONNX Runtime by at most 0.00000"
    ) == len(BUNDLED_NAMES)


@pytest.mark.skipif(not OBSTACLE, reason="TensorRT is installed")
def test_without_tensorrt_there_is_one_warning_or_if_it_was_demanded_an_error(eeg_edf):
    assert (
        run("stream", "--source", eeg_edf, "--model", "eeg_crnn.trt").stderr.count(
            "TensorRT is not available"
        )
        == 1
    )
    assert "TensorRT" in refusal(
        "stream", "--source", eeg_edf, "--model", "eeg_crnn.trt", "--backend", "tensorrt"
    )


@pytest.mark.skipif(bool(OBSTACLE), reason=f"needs a GPU: {OBSTACLE}")
def test_on_a_gpu_every_engine_agrees_with_onnx_runtime():
    assert run("doctor").stdout.count("differs from ONNX Runtime") == len(BUNDLED_NAMES)


def test_an_engine_with_its_card_runs_where_onnx_runtime_cannot_be_imported(
    install, monkeypatch, eeg
):
    install()
    shutil.copy(BUNDLED / "eeg_crnn.onnx", "mine.onnx")
    expected = answers(staged(eeg[: 3 * 3840], model="mine.trt"))
    real = {"onnxruntime": sys.modules["onnxruntime"]}  # the stand-in's engines run on it
    monkeypatch.setattr(
        tensorrt_stand_in, "open_session", mock.patch.dict(sys.modules, real)(open_session)
    )
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert answers(staged(eeg[: 3 * 3840], model="mine.trt")) == expected
