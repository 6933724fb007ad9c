"""Every command and example in the docs runs as printed.

Training is cut short, and `fetch` goes to 127.0.0.1.
"""

import csv
import json
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from cohort_mirror import mirror
from sleeprt import Epoch, Stager
from sleeprt_train.recipe import load_recipe
from support import PAGES, run, started, unique_name
from support_audio import needs_audio

BLOCK = re.compile(r"(.*?)```(\w+)\n(.*?)```", re.S)
SHORT = ["--set=training.steps=2", "--set=training.batch=2"]
# These change the machine. See test_packaging.py, `make test-arm`, and the systemd unit in
# test_examples.py.
ELSEWHERE = ("make", "pip", "python3", ".venv/bin/pip", ".venv/bin/sleeprt", "sudo", "journalctl")
CHECKED_APART = ("cohort", "own_model", "wearable", "cueing_study")


@pytest.fixture
def followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}", prepend=":")

    def followed(name):
        """What each subcommand printed last."""
        text, printed = PAGES[name].read_text().replace("my-", f"{unique_name()}-"), {}
        with ExitStack() as background:
            added = {"train": SHORT, "crossval": SHORT, "tune": SHORT, "demo": ["--hours=0.5"]}
            added["fetch"] = (
                ["--mirror", background.enter_context(mirror()).url]
                if "sleeprt fetch" in text
                else []
            )
            for before, language, block in BLOCK.findall(text):
                if language not in ("console", "sh"):
                    use_example(language, block, re.findall(rf"`(\w+\.{language})`", before))
                for line in block.splitlines() if language in ("console", "sh") else ():
                    program, *arguments = shlex.split(line.removeprefix("$ "), comments=True)
                    if arguments[-1:] == ["&"]:
                        sender = background.enter_context(started(*arguments[:-1]))
                        next(line for line in sender.stderr if "waiting" in line)
                    elif program == "sleeprt":
                        printed[arguments[0]] = run(*arguments, *added.get(arguments[0], ())).stdout
                    elif program not in ELSEWHERE:
                        subprocess.run(
                            [program, *arguments, *SHORT * (program == "torchrun")], check=True
                        )
        return printed

    return followed


def has_example(name):
    """Blocks of text only show what is printed."""
    return any(language != "text" for _, language, _ in BLOCK.findall(PAGES[name].read_text()))


def use_example(language, block, file_names):
    if language == "python":
        subprocess.run([sys.executable, "-c", block], check=True, capture_output=True)
    elif language == "json":
        assert list(json.loads(block)) == list(Epoch(0, 0, None, None, None, True, "ok").to_dict())
    elif language in ("toml", "csv"):
        Path(file_names[-1]).write_text(block)
        assert "extends" not in block or load_recipe(file_names[-1], [], with_data=True).build()
    else:  # what is printed; and C, which tests/export builds
        assert language in ("text", "c")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [name for name in PAGES if name not in CHECKED_APART and has_example(name)],
)
def test_a_page_can_be_followed(followed, name):
    if name == "firmware" and not shutil.which("qemu-system-arm"):
        pytest.skip("needs `make system-tools`")
    assert followed(name)


@pytest.mark.slow
def test_from_a_cohort_to_a_cross_validated_model(followed, tmp_path):
    printed = followed("cohort")
    assert len(json.loads((tmp_path / "scores.json").read_text())["nights"]) == 5
    assert "FIRST ANSWERS COMPARED on the 120 epochs" in printed["evaluate"]


def test_your_own_model_live(followed):
    printed = followed("own_model")
    assert "FIRST ANSWERS of mine: 1 night(s), 24 epochs" in printed["evaluate"]
    assert len(re.findall(r"\bok\b", printed["stream"])) == 10, printed["stream"]


@pytest.mark.slow
def test_sleep_from_a_wearable(followed, tmp_path):
    printed = followed("wearable")
    assert "of heart_gru: 3 night(s)" in printed["evaluate"]
    assert "COMPARED" in printed["crossval"]
    assert len(Stager.restore(tmp_path / "night.npz").flush()) == 10


@needs_audio
def test_a_cueing_study_from_the_rehearsal_to_the_table(followed, tmp_path, speaker):
    printed = followed("cueing_study")
    assert "within 45" in printed["evaluate"]
    assert "can be staged" in printed["check"]
    with (tmp_path / "nights.csv").open() as table:
        assert [row["participant"] for row in csv.DictReader(table)] == ["P01", "P02"]
    for participant, sham in (("P01", '"sham": false'), ("P02", '"sham": true')):
        assert (tmp_path / "nights" / participant / "cues.jsonl").read_text().count(sham) > 20
    rehearsed = int(re.search(r"^cues +(\d+)", printed["evaluate"], re.M)[1])
    assert len((tmp_path / "nights" / "P02" / "cues.jsonl").read_text().splitlines()) == rehearsed
