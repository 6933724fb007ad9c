"""Time, cores and memory while `train` prepares 150 nights of eight hours and takes its first steps
(train extra).

The nights are links to one simulated PSG of seven channels at 256 Hz, and each is read and
conditioned anew. The cache needs up to 9 GB in the temporary folder. Linux only.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import SLEEPRT

from sleeprt.cli.tables import print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipe", default="psg_resnet")
    parser.add_argument("--nights", type=int, default=150)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        night, cohort = Path(scratch, "night.edf"), Path(scratch, "cohort")
        subprocess.run([*SLEEPRT, "simulate", night, "--hours", "8", "--rate", "256"], check=True)
        cohort.mkdir()
        for at in range(given.nights):
            for ending in (".edf", ".hypnogram.txt"):
                os.link(night.with_suffix(ending), cohort / f"person{at}{ending}")
        flags = [
            "--data",
            cohort,
            "--out",
            Path(scratch, "run"),
            "--cache",
            scratch,
            "--set",
            "training.steps=5",
        ]
        began_s = time.perf_counter()
        with subprocess.Popen(
            [*SLEEPRT, "train", given.recipe, *flags], stderr=subprocess.PIPE, text=True
        ) as training:
            for line in training.stderr:
                print(line, end="", file=sys.stderr)
                if line.startswith("nights:"):  # they are prepared, and the workers have ended
                    wall_s = time.perf_counter() - began_s
                    ticks = (
                        Path(f"/proc/{training.pid}/stat")
                        .read_text()
                        .rpartition(")")[2]
                        .split()[11:15]
                    )
            _, status, used = os.wait4(training.pid, 0)  # its peak is that of its largest process
    if status:
        sys.exit("Training failed.")
    row = [
        given.recipe,
        round(wall_s),
        sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK") / wall_s,
        used.ru_maxrss // 1024,
    ]
    print_table(
        [
            [
                f"{given.nights} nights",
                "seconds to prepare",
                "cores in use",
                "largest process, MiB",
            ],
            row,
        ]
    )


if __name__ == "__main__":
    main()
