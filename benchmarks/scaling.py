"""Time and memory against the length of the input, and training memory against the size of the
cohort.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
from common import SLEEPRT, run_measured

from sleeprt.cli.tables import print_table
from sleeprt.sources.source import ArraySource
from sleeprt_sim.body.night import SimulatedNight, simulate_night


def main() -> None:
    night = simulate_night(0, 960, "central", 100)
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def streamed(n_epochs: int) -> tuple[float, float]:
            signal = np.resize(night.source.signals[0], n_epochs * 3000)
            SimulatedNight(ArraySource("", night.source.channels, [signal]), night.stages).write(
                folder / "long.edf"
            )
            return run_measured([*SLEEPRT, "stream", "--source", str(folder / "long.edf")])

        start_up_s, _ = streamed(1)
        for hours in (8, 80):
            seconds, mib = streamed(hours * 120)
            rows.append([f"stream, {hours} h", 1000 * (seconds - start_up_s) / (hours * 120), mib])

        hypnogram = night.write(folder / "night.edf")
        for n_nights in (10, 100):
            (cohort := folder / f"cohort{n_nights}").mkdir()
            for n in range(n_nights):
                os.link(folder / "night.edf", cohort / f"s{n}.edf")
                os.link(hypnogram, cohort / f"s{n}.hypnogram.txt")
            train = [
                "train",
                "eeg_crnn",
                f"--data={cohort}",
                f"--out={cohort}/run",
                f"--cache={folder}/cache",
                "--set=training.steps=30",
            ]
            rows.append(
                [f"train, {n_nights} nights of 8 h", "", run_measured([*SLEEPRT, *train])[1]]
            )
    print_table([["", "ms an epoch", "peak MiB"], *rows])


if __name__ == "__main__":
    main()
