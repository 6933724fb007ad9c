import json
import re

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleeprt import InputError
from sleeprt.conditioning.filters import resample
from sleeprt.models.loading import BUNDLED
from sleeprt_export.c.folder import library_files, write_library
from sleeprt_export.c.places import addresses, even_parts, place_buffers, view_of
from sleeprt_sim.body.night import simulate_night
from sleeprt_train.checkpoint import Checkpoint, load_checkpoint
from sleeprt_train.recipe import load_recipe
from support import refusal, run, slow
from support_c import against_runtime, by_c, library, needs_cc, program, verdicts

pytestmark = needs_cc


@pytest.mark.parametrize("flags", ["-O2", slow("-Ofast")])
def test_the_real_night_gets_the_runtimes_first_answers(real_eeg, flags):
    expected, lines, found = against_runtime(
        program(library("eeg_crnn", 128), flags), "eeg_crnn", real_eeg, 128
    )
    assert found.epochs > 815
    assert found.share >= 0.99
    assert (
        np.mean(
            [
                ours == theirs
                for ours, theirs in zip(verdicts(lines), verdicts(expected), strict=True)
            ]
        )
        >= 0.99
    )


def test_a_rendered_ppg_night_gets_the_runtimes_first_answers():
    samples = simulate_night(1, 300, "ppg", 25).source.signals[0] + 1e4
    found = against_runtime(program(library("ppg_crnn", 25)), "ppg_crnn", samples, 25)[2]
    assert found.epochs > 290
    assert found.share >= 0.98


@pytest.mark.parametrize("rate_hz", [51.2, slow(251)])
def test_other_rates_give_the_runtimes_probabilities(eeg, rate_hz):
    samples = resample(eeg[: 12 * 3840], round(360 * rate_hz))
    found = against_runtime(
        program(library("eeg_crnn", rate_hz, 16), "-O1"), "eeg_crnn", samples, rate_hz
    )[2]
    assert found.epochs == 12
    assert found.largest_difference < 1e-3


def test_the_size_of_a_chunk_changes_nothing(eeg):
    stage = program(library("eeg_crnn", 128))
    one, *others = (by_c(stage, eeg[: 20 * 3840 + 5], size) for size in (1, 7, 3840, 3841, 65_536))
    assert len(one) == 20
    assert all(lines == one for lines in others)


def test_a_resized_model_exports_and_checks_itself(tmp_path, eeg_edf):
    recipe = load_recipe(
        "eeg_crnn", ["model.width=12", "model.memory=10", "model.revisions=1", "name=*/ \\ é"]
    )
    Checkpoint(recipe, recipe.build().state_dict()).save(tmp_path / "mine.pt")
    flags = [
        "--target",
        "c",
        "--rate",
        100,
        "--check",
        eeg_edf,
        "--min-agreement",
        1,
        "--out",
        tmp_path / "c",
    ]
    said = run("export", tmp_path / "mine.pt", *flags).stdout
    assert re.search(
        r"agreement 100.00% with the runtime over 60 recorded.*\nflash +[\d,]+ bytes.*\nRAM +\d",
        said,
    )
    assert json.loads((tmp_path / "c" / "sleeprt.json").read_text())["format"] == 1
    program(tmp_path / "c", "-O0")


def test_weights_get_16_bits_where_8_change_the_answers(tmp_path):
    """One large weight, on an input that is always zero, leaves 8 bits nothing for the others of
    its row.
    """
    checkpoint = load_checkpoint("heart_gru")
    checkpoint.weights["fuse.0.weight"][0], checkpoint.weights["fuse.0.bias"][0] = 0, 0
    checkpoint.weights["gru.weight_ih_l0"][:, 0] = 200
    checkpoint.save(tmp_path / "mine.pt")
    assert (
        "with 16-bit weights"
        in run("export", tmp_path / "mine.pt", "--target", "c", "--out", tmp_path / "c").stdout
    )


@pytest.mark.parametrize(
    ("name", "rate_hz", "message"),
    [
        ("psg_multi", 200, "no one-channel"),
        ("eeg_crnn", 25, "needs 50 to"),
        ("eeg_crnn", 104.17, "give --rate 104"),
        ("heart_gru", 25, "Leave out --rate"),
    ],
)
def test_what_cannot_become_c_says_why(name, rate_hz, message):
    with pytest.raises(InputError, match=message):
        library_files((BUNDLED / f"{name}.onnx").read_bytes(), name, rate_hz)


def test_a_layer_that_the_library_lacks_is_named():
    model = onnx.load(BUNDLED / "heart_gru.onnx")
    next(node for node in model.graph.node if node.op_type == "Tanh").op_type = "Sin"
    with pytest.raises(InputError, match=r"cannot be turned into C \(Sin\)"):
        library_files(model.SerializeToString(), "mine", None)


def test_a_rate_is_asked_for_and_a_users_makefile_is_kept(tmp_path):
    assert "--rate 250" in refusal("export", "eeg_crnn", "--target", "c")
    (tmp_path / "Makefile").write_text("mine")
    assert "exists already" in refusal(
        "export", "eeg_crnn", "--target", "c", "--rate", 128, "--out", tmp_path
    )
    assert (tmp_path / "Makefile").read_text() == "mine"


def test_an_earlier_export_leaves_nothing_stale_and_a_users_files_stay(tmp_path):
    write_library({"sleeprt.json": '{"files": []}', "main.c": "mine"}, tmp_path)
    write_library({"sleeprt.json": '{"files": ["sleeprt_old.h"]}', "sleeprt_old.h": ""}, tmp_path)
    write_library({"sleeprt.json": "{}"}, tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["main.c", "sleeprt.json"]


@given(st.lists(st.integers(1, 4), min_size=1, max_size=5), st.randoms(use_true_random=False))
def test_any_tensor_is_cut_into_views_that_cover_it(shape, random):
    axis = random.randrange(len(shape))
    joined = np.concatenate(
        [addresses(1, shape), np.flip(addresses(random.choice([1, 2]), shape[::-1]).T)], axis
    )
    source = joined.take([random.randrange(2 * shape[axis]) for _ in range(5)], axis)
    parts = list(even_parts([addresses(3, source.shape), source]))
    assert all(view_of(tensor) and tensor.ndim == 3 for part in parts for tensor in part)
    pairs = sorted(pair for out, given in parts for pair in zip(out.flat, given.flat, strict=True))
    assert [address for _, address in pairs] == source.ravel().tolist()


@given(
    st.lists(
        st.tuples(st.integers(1, 50), st.integers(0, 9), st.integers(0, 9)), min_size=1, max_size=12
    )
)
def test_buffers_in_use_at_once_never_overlap(buffers):
    sizes = {str(at): size for at, (size, *_) in enumerate(buffers)}
    starts = place_buffers(
        sizes, [[str(at) for at, b in enumerate(buffers) if step in b[1:]] for step in range(10)]
    )
    for step in range(10):
        live = [str(at) for at, (_, *ends) in enumerate(buffers) if min(ends) <= step <= max(ends)]
        cells = [starts[key] + offset for key in live for offset in range(sizes[key])]
        assert len(cells) == len(set(cells))
    assert starts["0"] == 0
