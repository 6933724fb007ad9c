"""Kill a recording live stream at 50 random moments, resume it each time, and check
what it left.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyedflib
from common import SLEEPRT, real_night, sleeprt_command

from sleeprt import Epoch
from sleeprt.cli.tables import print_table
from sleeprt.nights.folder import read_events
from sleeprt.nights.night import latest_answers
from sleeprt.sources.live.liblsl import confine_to_loopback
from sleeprt.staging.events import of_type

N_KILLS = 50
SPEED = 80


def recorded_s(folder: Path) -> float:
    """By another library's reading of each file of the recording."""
    spans = []
    for path in folder.glob("signal*.[eb]df"):
        with pyedflib.EdfReader(str(path)) as reader:
            spans.append((reader.getStartdatetime(), reader.file_duration))
    first = min(start for start, _ in spans)
    return max((start - first).total_seconds() + length_s for start, length_s in spans)


def main() -> None:
    confine_to_loopback()
    rng, name = random.Random(0), f"crashes-{os.getpid()}"
    play = [*SLEEPRT, "play", str(real_night()), "--name", name, "--speed", str(SPEED)]
    n_printed = n_missing = n_short = 0
    with (
        tempfile.TemporaryDirectory() as scratch,
        subprocess.Popen(play, stderr=subprocess.DEVNULL) as sender,
    ):
        folder = Path(scratch)
        stream = [
            "stream",
            "--source",
            f"lsl:{name}",
            "--format",
            "jsonl",
            "--out",
            scratch,
            "--record",
            "--resume",
            "--lookahead",
            "2",
        ]
        try:
            for _ in range(N_KILLS):
                with subprocess.Popen(
                    [*SLEEPRT, *stream],
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    text=True,
                ) as process:
                    assert process.stdout
                    time.sleep(rng.uniform(0.2, 4.0))
                    process.kill()
                    printed = process.stdout.read().splitlines()
                if printed:
                    n_printed += len(printed)
                    n_missing += len(
                        set(printed) - set((folder / "epochs.jsonl").read_text().splitlines())
                    )
                    n_short += (
                        recorded_s(folder)
                        < max(json.loads(line)["onset_s"] for line in printed) + 30
                    )
            n_epochs = len(latest_answers(of_type(Epoch, read_events(folder)))) + 20
            sleeprt_command(*stream, "--epochs", n_epochs)
        finally:
            sender.kill()
        results = of_type(Epoch, read_events(folder))
        again = [
            json.loads(line)
            for line in sleeprt_command(
                "stream", "--source", folder, "--format", "jsonl"
            ).splitlines()
        ]
    first = [epoch for epoch in results if not epoch.final]
    whole = all(
        [e.index for e in results if e.final == final] == list(range(n_epochs))
        for final in (False, True)
    )
    print_table(
        {
            "kills": N_KILLS,
            "lines printed": n_printed,
            "of those, missing from the folder": n_missing,
            "times the EDF ended before the last printed epoch": n_short,
            "epochs": n_epochs,
            "of those, gaps": sum(epoch.quality == "gap" for epoch in first),
            "each epoch has one first and one final line, in order": whole,
            "epochs whose replay gives another stage": sum(
                a.stage != b["stage"] for a, b in zip(first, again, strict=False)
            ),
        }.items()
    )
    sys.exit(bool(n_missing or n_short or not whole))


if __name__ == "__main__":
    main()
