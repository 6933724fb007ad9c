"""Each tutorial's commands, as it prints them. `fetch` goes to a mirror on 127.0.0.1, and training is cut short."""

import json
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack

import pytest

from cohort_mirror import mirror
from sleeprt import Stager
from support import ROOT, run, started, unique_name


@pytest.fixture
def followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def followed(name):
        """What each subcommand printed."""
        text, printed = (ROOT / "docs" / "tutorials" / name).read_text().replace("my-bed", unique_name()), {}
        with mirror() as server, ExitStack() as background:
            added = {
                "fetch": ["--mirror", server.url],
                "crossval": ["--set=training.steps=2", "--set=training.batch=2"],
            }
            for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
                if language == "python":
                    subprocess.run([sys.executable, "-c", block], check=True, capture_output=True)
                elif language == "toml":
                    (tmp_path / "spec.toml").write_text(block)
                for line in block.splitlines() if language == "console" else ():
                    command, *arguments = shlex.split(line.removeprefix("$ sleeprt "))
                    if arguments[-1] == "&":
                        background.enter_context(started(command, *arguments[:-1]))
                    else:
                        printed[command] = run(command, *arguments, *added.get(command, ()), cwd=tmp_path).stdout
        return printed

    return followed


@pytest.mark.slow
def test_from_a_cohort_to_a_cross_validated_model(followed, tmp_path):
    printed = followed("cohort.md")
    assert len(json.loads((tmp_path / "scores.json").read_text())["nights"]) == 5
    assert "FIRST ANSWERS COMPARED on the 120 epochs" in printed["evaluate"]


def test_your_own_model_live(followed):
    printed = followed("own_model.md")
    assert "FIRST ANSWERS of mine: 1 night(s), 24 epochs" in printed["evaluate"]
    assert len(re.findall(r"\bok\b", printed["stream"])) == 10, printed["stream"]


@pytest.mark.slow
def test_sleep_from_a_wearable(followed, tmp_path):
    printed = followed("wearable.md")
    assert "of heart_gru: 3 night(s)" in printed["evaluate"]
    assert "COMPARED" in printed["crossval"]
    assert len(Stager.restore(tmp_path / "night.npz").flush()) == 10
