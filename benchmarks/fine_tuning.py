"""What default fine-tuning gains on an unusual rig, and what it costs on real sleepers (train
extra).

Each rig gives simulated nights of one person each: three to tune on, a fourth to score, and five
more, since simulated people differ as much as rigs do. The gain says nothing of accuracy on real
people. The defaults were chosen on the seeds below 400, and on the real sleepers. Flags that are
not known here go to `sleeprt train`.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from common import data_folder, real_night, sleeprt_command
from scipy import signal

from sleeprt.cli.tables import print_table
from sleeprt_sim.body.night import simulate_night

RATE_HZ = 128
RIGS = {  # a montage, and what its amplifier does to the signal
    "forehead, 2 Hz high-pass": (
        "forehead",
        signal.butter(2, 2, "highpass", fs=RATE_HZ, output="sos"),
    ),
    "central, dull above 4 Hz": (
        "central",
        signal.butter(1, 4, "lowpass", fs=RATE_HZ, output="sos"),
    ),
    "occipital, rising to 8 Hz": (
        "occipital",
        signal.butter(1, 8, "highpass", fs=RATE_HZ, output="sos"),
    ),
}


def write_nights(folder: Path, rig: str, seeds: range, n_epochs: int = 960) -> Path:
    montage, sections = RIGS[rig]
    folder.mkdir(parents=True)
    for seed in seeds:
        night = simulate_night(seed, n_epochs, montage, RATE_HZ)
        night.source.signals = [
            signal.sosfilt(sections, each).astype(np.float32) for each in night.source.signals
        ]
        night.write(folder / f"sleeper{seed}.edf")
    return folder


def kappas(data: Path, parent: str, tuned: Path) -> tuple[float, float]:
    result = json.loads(
        sleeprt_command("evaluate", data, "--model", parent, "--model", tuned, "--json", "-")
    )
    kappa = result["comparisons"][0]["first"]["kappa"]
    return kappa["baseline"], kappa["candidate"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="eeg_crnn")
    parser.add_argument("--first-seed", type=int, default=400)
    given, flags = parser.parse_known_args()
    real = {"ucddb_night": real_night(), "dynamo": data_folder() / "validation" / "dynamo"}
    rows = []
    for at, rig in enumerate(RIGS):
        with tempfile.TemporaryDirectory() as scratch:
            seed, run = given.first_seed + 9 * at, Path(scratch, "run")
            three = write_nights(Path(scratch, "three"), rig, range(seed, seed + 3))
            fourth = write_nights(Path(scratch, "fourth"), rig, range(seed + 3, seed + 4))
            more = write_nights(Path(scratch, "more"), rig, range(seed + 4, seed + 9))
            start = ("--init", given.model, "--out", run, "--cache", scratch)
            sleeprt_command("train", given.model, "--data", three, *start, *flags)
            sleeprt_command("export", run)
            scores = [
                kappas(data, given.model, run / "model.onnx")
                for data in (fourth, more, *real.values())
            ]
            rows.append([rig, *(f"{before:.3f} to {after:.3f}" for before, after in scores)])
    print_table([["kappa of first answers", "fourth night", "five more", *real], *rows])


if __name__ == "__main__":
    main()
