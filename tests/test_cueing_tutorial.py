"""The cueing study's commands and files, as its tutorial prints them."""

import csv
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack

from support import ROOT, run, started, unique_name
from support_audio import needs_audio

FILES = {"toml": "study.toml", "csv": "allocation.csv"}


@needs_audio
def test_from_the_rehearsal_to_the_table(tmp_path, speaker):
    text = (ROOT / "docs" / "tutorials" / "cueing_study.md").read_text().replace("my-bed", unique_name())
    printed = {}
    with ExitStack() as background:
        for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
            if language == "python":
                subprocess.run([sys.executable, "-c", block], check=True, cwd=tmp_path)
            elif language in FILES:
                (tmp_path / FILES[language]).write_text(block)
            for line in block.splitlines() if language == "console" else ():
                command, *arguments = shlex.split(line.removeprefix("$ sleeprt "))
                if arguments[-1:] == ["&"]:
                    sender = background.enter_context(started(command, *arguments[:-1], cwd=tmp_path))
                    next(line for line in sender.stderr if "waiting" in line)
                else:
                    printed[command] = run(command, *arguments, cwd=tmp_path).stdout
    assert "within 45" in printed["evaluate"]
    assert "can be staged" in printed["check"]
    with (tmp_path / "nights.csv").open() as table:
        assert [row["participant"] for row in csv.DictReader(table)] == ["P01", "P02"]
    for participant, sham in (("P01", '"sham": false'), ("P02", '"sham": true')):
        assert (tmp_path / "nights" / participant / "cues.jsonl").read_text().count(sham) > 20
    rehearsed = int(re.search(r"^cues +(\d+)", printed["evaluate"], re.M)[1])
    assert len((tmp_path / "nights" / "P02" / "cues.jsonl").read_text().splitlines()) == rehearsed
