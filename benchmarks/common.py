"""What the benchmarks share."""

import os
import subprocess
import sys
from pathlib import Path

SLEEPRT = [sys.executable, "-m", "sleeprt"]
UCD_UV_PER_UNIT = 125  # about; the real night declares no unit
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)


def data_folder() -> Path:
    if not os.environ.get("SLEEPRT_DATA"):
        sys.exit("Set SLEEPRT_DATA to the folder of real recordings.")
    folder = Path(os.environ["SLEEPRT_DATA"])
    if not (folder / "ucddb_night").is_dir():
        sys.exit(
            f"{folder} has no ucddb_night. "
            "Set SLEEPRT_DATA to the folders that docs/models.md lists."
        )
    return folder


def real_night() -> Path:
    return data_folder() / "ucddb_night" / "ucddb018.edf"


def sleeprt_command(*arguments: object) -> str:
    return subprocess.run(
        [*SLEEPRT, *map(str, arguments)], stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def export_float(name: str, folder: str) -> str:
    path = f"{folder}/{name}.onnx"
    sleeprt_command("export", name, "--out", path)
    return path


def run_measured(command: list[str]) -> tuple[float, float]:
    """A whole process's seconds and peak MiB, on one thread. Linux only."""
    # A child starts with its parent's peak, so a small process in between does the starting.
    starter = (
        "import resource, subprocess, sys, time; began = "
        "time.perf_counter();subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, "
        "stderr=subprocess.DEVNULL, check=True);print(time.perf_counter() - began, "
        "resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    seconds, mib = subprocess.check_output(
        [sys.executable, "-c", starter, *command], env=os.environ | ONE_THREAD
    ).split()
    return float(seconds), float(mib)
