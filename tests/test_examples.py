"""Today's examples run, and so do those of every release: users have copied them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sleeprt.sleep.stages import N3
from sleeprt_sim.body.night import simulate_night
from support import ROOT

EXAMPLES = ROOT / "examples"


def every(name):
    return pytest.mark.parametrize("path", [EXAMPLES / name], ids=[name])


def output_of(path):
    return subprocess.check_output([sys.executable, "-B", path], text=True).splitlines()


def test_todays_examples_import_only_what_is_public():
    imported = re.findall(
        r"(?m)^(?:from|import) (sleeprt\S*)", "".join(map(Path.read_text, EXAMPLES.glob("*.py")))
    )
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
    assert [line[:14] for line in output_of(path)] == [
        f"bed {bed}: epoch {n}" for n in range(10) for bed in (1, 2, 3)
    ]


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
        ["sh", "-c", script, "sleeprt", "no-such-bed"],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert "No LSL stream named 'no-such-bed'" in done.stderr


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    unit = shutil.copy(ROOT / "examples" / "sleeprt@.service", tmp_path / "sleeprt@bed1.service")
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "sleeprt" in line]) == (
        0,
        [],
    )
