import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleeprt import InputError, load_model
from sleeprt.conditioning.filters import resample
from sleeprt.models.loading import BUNDLED
from sleeprt_export.c.check import agreement, runtime_answers
from sleeprt_export.c.folder import library_files
from sleeprt_export.c.network import place_buffers
from sleeprt_sim.body.night import simulate_night
from sleeprt_train.checkpoint import Checkpoint
from sleeprt_train.recipe import load_recipe
from support import ROOT, c_library, lines_of, refusal, run

pytestmark = pytest.mark.skipif(not (shutil.which("cc") and shutil.which("make")), reason="needs cc and make")
STRICT = "-Wall -Wextra -Wpedantic -Werror"
LOST = np.array(0xFFFFFFFF, "<u4").view("<f4")


def built(folder, flags="-O2"):
    subprocess.run(["make", "-s", "-B", "host", f"CFLAGS={flags} {STRICT}"], cwd=folder, check=True)
    return folder / "stage"


def by_c(program, samples, *arguments):
    done = subprocess.run([program, *map(str, arguments)], input=samples.astype("<f4").tobytes(), capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    return lines_of(done.stdout)


def against_runtime(program, name, samples, rate_hz):
    expected = runtime_answers(load_model(name), name[:3], samples.astype("<f4"), rate_hz)
    lines = by_c(program, samples)
    return expected, lines, agreement(expected, lines)


@pytest.fixture(scope="module")
def eeg_program(tmp_path_factory):
    return built(c_library(tmp_path_factory.mktemp("eeg"), "eeg_crnn", 128))


def test_the_real_night_gets_the_runtimes_first_answers(eeg_program, real_eeg):
    found = against_runtime(eeg_program, "eeg_crnn", real_eeg, 128)[2]
    assert found.epochs > 815
    assert found.share >= 0.99


def test_a_rendered_ppg_night_gets_the_runtimes_first_answers(tmp_path):
    samples = simulate_night(1, 300, "ppg", 25).source.signals[0] + 1e4
    found = against_runtime(built(c_library(tmp_path, "ppg_crnn", 25)), "ppg_crnn", samples, 25)[2]
    assert found.epochs > 290
    assert found.share >= 0.98


@pytest.mark.parametrize("rate_hz", [51.2, 250])
def test_other_rates_give_the_runtimes_probabilities(tmp_path, eeg, rate_hz):
    samples = resample(eeg[: 12 * 3840], round(360 * rate_hz))
    found = against_runtime(built(c_library(tmp_path, "eeg_crnn", rate_hz), "-O1"), "eeg_crnn", samples, rate_hz)[2]
    assert found.epochs == 12
    assert found.largest_difference < 1e-3


def test_the_size_of_a_chunk_changes_nothing(eeg_program, eeg):
    one, *others = (by_c(eeg_program, eeg[: 20 * 3840 + 5], size) for size in (1, 7, 3840, 3841, 65_536))
    assert len(one) == 20
    assert all(lines == one for lines in others)


def test_faults_get_the_runtimes_verdicts_and_leave_the_same_state(eeg_program, eeg):
    epochs = eeg[: 30 * 3840].astype("<f4").reshape(30, -1)
    epochs[2] = 5
    epochs[4, :400] = 5
    epochs[6] = np.clip(epochs[6], *np.percentile(epochs[6], [20, 80]))
    epochs[8] = np.clip(epochs[8], *np.percentile(epochs[8], [5, 95]))
    epochs[10, :1500] = np.nan
    epochs[12, ::10] = np.inf
    epochs[14, 1000:1200] = LOST
    epochs[16].reshape(10, -1)[:, 100:150] = LOST
    epochs[20:] *= 1000
    expected, lines, found = against_runtime(eeg_program, "eeg_crnn", epochs.ravel(), 128)
    assert [(line["quality"], line["reason"]) for line in lines[2:18:2]] == [
        ("unusable", "flat"),
        ("unusable", "flat"),
        ("unusable", "clipped"),
        ("degraded", "clipped"),
        ("unusable", "not finite"),
        ("degraded", "not finite"),
        ("gap", "no samples"),
        ("degraded", "lost samples"),
    ]
    assert [line["quality"] for line in lines[:18]] == [epoch.quality for epoch in expected[:18]]
    assert found.largest_difference < 1e-3


@pytest.mark.parametrize(("name", "rate_hz"), [("eeg_crnn", 50), ("ppg_crnn", 64)])
def test_sanitizers_find_nothing_on_hostile_input(tmp_path, name, rate_hz):
    flags = "-O1 -fsanitize=address,undefined,float-divide-by-zero,float-cast-overflow -fno-sanitize-recover=all"
    program, rng = built(c_library(tmp_path, name, rate_hz), flags), np.random.default_rng(0)
    noise, nothing = rng.normal(size=30 * rate_hz), np.zeros(30 * rate_hz)
    holed = np.where(np.arange(len(noise)) % (len(noise) - 1) == 0, np.nan, noise)
    usable = [noise * 1e29, noise * 1e-42, holed, noise]
    lines = by_c(program, np.concatenate([nothing + np.nan, nothing - np.inf, nothing, noise * 1e37, *usable]))
    assert [line["stage"] is None for line in lines] == [True] * 4 + [False] * 4
    assert all(sum(line["probabilities"].values()) == pytest.approx(1, abs=1e-4) for line in lines[4:])
    assert len(by_c(program, rng.integers(2**32, size=60 * rate_hz, dtype="u4").view("<f4"))) == 2


def test_the_library_has_no_variable_of_its_own_and_calls_only_libm(eeg_program):
    sources = sorted(eeg_program.parent.glob("sleeprt*.c"))
    subprocess.run(["cc", "-O2", "-fno-stack-protector", "-c", *sources], cwd=eeg_program.parent, check=True)
    listing = subprocess.check_output(["nm", "-P", *(path.with_suffix(".o") for path in sources)], text=True)
    symbols = [line.split()[:2] for line in listing.splitlines() if not line.endswith(":")]
    assert not [name for name, kind in symbols if kind in "bBdDcC"]
    outside = {name for name, kind in symbols if kind.isupper() and not name.startswith("sleeprt_")}
    allowed = r"mem(cpy|move|set)|(sin|cos|sincos|exp|log|tanh|sqrt|fmax|fmin)f|_GLOBAL_OFFSET_TABLE_"
    assert outside
    assert [name for name in outside if not re.fullmatch(allowed, name)] == []


def test_the_docs_main_compiles_against_the_header(eeg_program, tmp_path):
    (tmp_path / "main.c").write_text(
        re.search(r"```c\n(.*?)```", (ROOT / "docs/how-to/firmware.md").read_text(), re.S)[1]
    )
    command = ["cc", "-std=c99", *STRICT.split(), f"-I{eeg_program.parent}", "-c", "main.c"]
    assert subprocess.run(command, cwd=tmp_path).returncode == 0


def test_a_resized_model_exports_and_checks_itself(tmp_path, eeg_edf):
    recipe = load_recipe("eeg_crnn", ["model.width=12", "model.memory=10", "model.revisions=1", "name=*/ \\ é"])
    Checkpoint(recipe, recipe.build().state_dict()).save(tmp_path / "mine.pt")
    flags = ["--target", "c", "--rate", 100, "--check", eeg_edf, "--out", tmp_path / "c"]
    said = run("export", tmp_path / "mine.pt", *flags).stdout
    assert re.search(r"agreement 100.00% with the runtime over 60 recorded.*\nflash +[\d,]+ bytes.*\nRAM +\d", said)
    assert json.loads((tmp_path / "c" / "sleeprt.json").read_text())["format"] == 1
    built(tmp_path / "c", "-O0")


@pytest.mark.parametrize(
    ("name", "rate_hz", "message"),
    [
        ("psg_multi", 200, "no one-channel"),
        ("eeg_crnn", 25, "needs 50 to"),
        ("eeg_crnn", 104.17, "give --rate 104"),
    ],
)
def test_what_cannot_become_c_says_why(name, rate_hz, message):
    with pytest.raises(InputError, match=message):
        library_files((BUNDLED / f"{name}.onnx").read_bytes(), name, rate_hz)


def test_a_rate_is_asked_for_and_a_users_makefile_is_kept(tmp_path):
    assert "--rate 250" in refusal("export", "eeg_crnn", "--target", "c")
    (tmp_path / "Makefile").write_text("mine")
    assert "of its own" in refusal("export", "eeg_crnn", "--target", "c", "--rate", 128, "--out", tmp_path)
    assert (tmp_path / "Makefile").read_text() == "mine"


@given(st.lists(st.tuples(st.integers(1, 50), st.integers(0, 9), st.integers(0, 9)), min_size=1, max_size=12))
def test_buffers_in_use_at_once_never_overlap(buffers):
    sizes = {str(at): size for at, (size, *_) in enumerate(buffers)}
    starts = place_buffers(sizes, [[str(at) for at, b in enumerate(buffers) if step in b[1:]] for step in range(10)])
    for step in range(10):
        live = [str(at) for at, (_, *ends) in enumerate(buffers) if min(ends) <= step <= max(ends)]
        cells = [starts[key] + offset for key in live for offset in range(sizes[key])]
        assert len(cells) == len(set(cells))
    assert starts["0"] == 0
