"""Stands in for a device driver in the examples."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import edfio
from numpy.typing import ArrayLike

RATE_HZ = 200


def read_amplifier(minutes: int, sleeper: int = 1) -> Iterator[ArrayLike]:
    """Half a second of one simulated EEG channel at a time, as (n_samples, n_channels)."""
    with tempfile.TemporaryDirectory() as folder:
        night = Path(folder, "night.edf")
        flags = (
            f"--seed {sleeper} --hours {minutes / 60} --montage central --rate {RATE_HZ}".split()
        )
        subprocess.run(
            [sys.executable, "-m", "sleeprt", "simulate", night, *flags],
            check=True,
            capture_output=True,
        )
        samples = edfio.read_edf(night.read_bytes()).signals[0].data
    yield from samples.reshape(-1, RATE_HZ // 2, 1)
