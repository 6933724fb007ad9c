"""An exported folder in the builds that firmware uses."""

import re
import shutil
import subprocess

import pytest

from support import ROOT
from support_c import STRICT, library, needs_cc, objects

pytestmark = needs_cc
TWO_MODELS = """
#include "sleeprt_eeg_crnn_128.h"
#include "sleeprt_heart_gru.h"
#include <stdio.h>

static void on_epoch(const sleeprt_result *result, void *model)
{
    printf("%s %s\\n", (const char *)model, sleeprt_heart_gru_quality_name(result->quality));
}

int main(void)
{
    static sleeprt_eeg_crnn_128_state head;
    static sleeprt_heart_gru_state wrist;
    static float flat[SLEEPRT_EEG_CRNN_128_EPOCH_SAMPLES];
    sleeprt_eeg_crnn_128_init(&head, on_epoch, (void *)SLEEPRT_EEG_CRNN_128_MODEL);
    sleeprt_heart_gru_init(&wrist, on_epoch, (void *)SLEEPRT_HEART_GRU_MODEL);
    sleeprt_eeg_crnn_128_push(&head, flat, sizeof flat / sizeof *flat);
    for (uint32_t beat = 0; beat < 31; beat++) {
        sleeprt_heart_gru_tick(&wrist, 960 + beat % 4 * 30);
        sleeprt_heart_gru_beat(&wrist, (float)(960 + beat % 4 * 30));
    }
    return 0;
}
"""
TWO_LINES = "eeg_crnn unusable\nheart_gru ok\n"


def two_libraries():
    return library("eeg_crnn", 128), library("heart_gru")


@pytest.mark.parametrize(
    ("name", "rate_hz"), [("eeg_crnn", 128), ("ppg_crnn", 25), ("heart_gru", None)]
)
def test_a_library_has_no_variable_calls_only_libm_and_shares_no_name(name, rate_hz):
    listing = subprocess.check_output(
        ["nm", "-P", *objects(library(name, rate_hz), "-O2")], text=True
    )
    symbols = [line.split()[:2] for line in listing.splitlines() if not line.endswith(":")]
    assert not [symbol for symbol, kind in symbols if kind in "bBdDcC"]
    outside = {
        symbol
        for symbol, kind in symbols
        if kind.isupper() and not symbol.startswith(f"sleeprt_{name}_")
    }
    allowed = r"mem(cpy|move|set)|(exp|log|sqrt)f|_GLOBAL_OFFSET_TABLE_|__stack_chk_fail"
    assert outside
    assert [symbol for symbol in outside if not re.fullmatch(allowed, symbol)] == []


def test_the_docs_programs_compile_against_their_headers(tmp_path):
    first, *others = re.findall(
        r"```c\n(.*?)```", (ROOT / "docs" / "how-to" / "firmware.md").read_text(), re.S
    )
    for folder, text in zip(two_libraries(), (first, *others), strict=True):
        (tmp_path / "main.c").write_text(text)
        subprocess.run(
            ["cc", "-std=c99", *STRICT.split(), f"-I{folder}", "-c", "main.c"],
            cwd=tmp_path,
            check=True,
        )


def test_make_builds_the_program_for_this_computer(tmp_path):
    shutil.copytree(library("heart_gru"), tmp_path, dirs_exist_ok=True)
    subprocess.run(["make", "-s", "host", f"CFLAGS={STRICT}"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "stage"], input=b"") == b""


@pytest.mark.skipif(not shutil.which("cmake"), reason="`make test-firmware` installs cmake")
def test_cmake_links_two_models_into_one_program(tmp_path):
    (tmp_path / "main.c").write_text(TWO_MODELS)
    lines = ["cmake_minimum_required(VERSION 3.13)", "project(two C)"]
    lines += [f'add_subdirectory("{folder}" {folder.name})' for folder in two_libraries()]
    lines += ["add_executable(two main.c)", "target_link_libraries(two sleeprt sleeprt_heart_gru)"]
    (tmp_path / "CMakeLists.txt").write_text("\n".join(lines))
    for command in (["-B", "built"], ["--build", "built"]):
        subprocess.run(["cmake", *command], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "built" / "two"], text=True) == TWO_LINES


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_a_sketch_links_all_that_arduino_would_compile(tmp_path):
    """Arduino compiles each C file at the top of a library's folder, and links them to a C++
    sketch.
    """
    (tmp_path / "sketch.cpp").write_text(TWO_MODELS)
    command = ["c++", *STRICT.split(), "sketch.cpp"]
    for folder in two_libraries():
        properties = dict(
            line.split("=") for line in (folder / "library.properties").read_text().splitlines()
        )
        assert f'#include "{properties["includes"]}"' in TWO_MODELS
        assert sorted(folder.glob("*.c*")) == sorted(folder.glob("sleeprt*.c"))
        command += [f"-I{folder}", *objects(folder, "-O2")]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"], text=True) == TWO_LINES
