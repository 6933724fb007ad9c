"""Today's examples run, and so do those of every release: users have copied them."""

import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from sleeprt.base.stages import N3
from sleeprt_sim.body.night import simulate_night
from support import ROOT, c_library, lines_of, staged, stages, unique_name
from support_lsl import inlet_of, listening, outlet, send

RELEASES = ROOT / "tests" / "releases"
FOLDERS = [ROOT / "examples", *sorted(RELEASES.glob("*/examples"))]


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.parent.parent.name)


def every(name):
    return each([folder / name for folder in FOLDERS if (folder / name).exists()])


def output_of(path):
    return subprocess.check_output([sys.executable, "-B", path], text=True).splitlines()


def test_todays_examples_import_only_what_is_public():
    imported = re.findall(r"(?m)^(?:from|import) (sleeprt\S*)", "".join(map(Path.read_text, FOLDERS[0].glob("*.py"))))
    assert set(imported) == {"sleeprt"}


@every("own_driver.py")
def test_own_driver_prints_every_epoch(path):
    assert [int(line.split()[0]) for line in output_of(path)] == list(range(20))


@every("cue_in_deep_sleep.py")
def test_the_first_cue_comes_in_deep_sleep(path):
    cue_s = int(output_of(path)[0].split()[2])
    assert simulate_night(1, 180, "central").stages[cue_s // 30 - 1] == N3


@every("several_beds.py")
def test_several_beds_are_each_staged(path):
    assert [line[:14] for line in output_of(path)] == [f"bed {bed}: epoch {n}" for n in range(10) for bed in (1, 2, 3)]


@every("sleeprt@.service")
def test_the_systemd_units_command_is_one_that_sleeprt_takes(path, tmp_path):
    script = re.search(r"sh -c '(.*)'", path.read_text())[1]
    for written, meant in [
        ("$$", "$"),
        ("%%", "%"),
        ("/opt/sleeprt/.venv/bin/", f"{sys.executable} -m "),
        ("600", "1"),
    ]:
        script = script.replace(written, meant)
    environment = os.environ | {"STATE_DIRECTORY": str(tmp_path)}
    done = subprocess.run(
        ["sh", "-c", script, "sleeprt", "no-such-bed"], env=environment, capture_output=True, text=True
    )
    assert "No LSL stream named 'no-such-bed'" in done.stderr


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    unit = shutil.copy(ROOT / "examples" / "sleeprt@.service", tmp_path / "sleeprt@bed1.service")
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "sleeprt" in line]) == (0, [])


@every("sound_on_trigger.py")
def test_the_example_plays_a_sound_from_the_marker_stream(path, eeg, tmp_path):
    player = tmp_path / "player"
    player.write_text(f'#!/bin/sh\ncp "$1" {tmp_path}/heard.wav\n')
    player.chmod(0o755)
    sender = outlet(name := unique_name())
    command = [sys.executable, path, "blink", name]
    with (
        listening(name, "--publish", "--trigger", "blink=W+NREM+REM") as stager,
        inlet_of("sleeprt-trigger", name)
        and subprocess.Popen(command, env=os.environ | {"PLAYER": str(player)}) as example,
    ):
        try:
            for at in range(0, 60, 2):  # a good epoch and a flat one in turn, until the example has joined
                send(sender, np.r_[np.zeros(3840), eeg[at * 3840 :][:3840]], 30 * at)
                time.sleep(1)
                if (tmp_path / "heard.wav").exists():
                    break
            stager.kill()
            assert example.wait(30) == 0
        finally:
            example.kill()
    assert (tmp_path / "heard.wav").read_bytes().startswith(b"RIFF")


@each(sorted(RELEASES.glob("*/c/stage.c")))
def test_a_releases_c_programs_build_against_todays_library(path, eeg, tmp_path):
    library = c_library(tmp_path, "eeg_crnn", 128)
    build = ["cc", "-std=c99", "-O1", "-Wall", "-Wextra", "-Wpedantic", "-Werror", f"-I{library}"]
    subprocess.run([*build, "-c", path.with_name("main.c")], cwd=tmp_path, check=True)
    subprocess.run([*build, path, *library.glob("sleeprt*.c"), "-lm", "-o", tmp_path / "theirs"], check=True)
    samples = eeg[: 5 * 3840].astype("<f4")
    printed = subprocess.check_output([tmp_path / "theirs", "100"], input=samples.tobytes())
    assert stages(lines_of(printed)) == stages(staged(samples))
