"""The validation panel: real recordings that no bundled model trains or calibrates on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from typing import Any

import edfio
import numpy as np
from common import UCD_UV_PER_UNIT, data_folder
from scipy import signal

from sleeprt.base import Floats, Ints
from sleeprt.hypnograms import read_hypnogram
from sleeprt.sleep import UNSCORED
from sleeprt_train.corpus.fragments import UCDDB_RATE_HZ, ucddb_paths

CINC_LABELS = ("O2-M1", "E1-M2", "Chin1-Chin2")
SLEEPING = ("ucddb_night", "dynamo")
WAKING = ("daytime", "eyes_closed", "headband_awake")
SETS = (*SLEEPING, "minutes", *WAKING, "ucd_left_out")


@dataclass(frozen=True)
class Recording:
    labels: Sequence[str]
    rate_hz: float
    samples: Floats  # (samples, channels); the epochs follow each other even where some are missing
    epoch_indices: Ints
    stages: Ints  # by epoch index


@cache
def cinc() -> dict[str, Any]:
    with np.load(data_folder() / "cinc2018_minutes" / "validation.npz") as stored:
        return dict(stored)


@cache
def recordings(name: str) -> list[Recording]:
    if name == "minutes":  # each is a recording of its own, two epochs long
        minutes = zip(cinc()["x"], cinc()["stage"], strict=True)
        return [
            Recording(CINC_LABELS, 200, x.T.astype(float), np.arange(2), np.full(2, y))
            for x, y in minutes
        ]
    found = []
    if name == "ucd_left_out":  # only W and N3 were kept, so the other epochs are gaps
        for path in ucddb_paths(left_out=True):
            with np.load(path) as patient:
                indices = patient["epoch_index"].astype(int) - patient["epoch_index"][0]
                stages = np.full(indices[-1] + 1, UNSCORED)
                stages[indices] = patient["stage"]
                found.append(
                    Recording(
                        ["EEG"], UCDDB_RATE_HZ, patient["x"].reshape(-1, 1) * 1.0, indices, stages
                    )
                )
        return found
    for path in sorted(
        (data_folder() / ("" if name == "ucddb_night" else "validation") / name).glob("*.edf")
    ):
        edf, stages = (
            edfio.read_edf(path),
            read_hypnogram(path.with_suffix(".hypnogram.txt")).on_epochs(),
        )
        rate_hz = edf.signals[0].sampling_frequency
        samples = np.stack([each.data for each in edf.signals], axis=1)[
            : round(len(stages) * 30 * rate_hz)
        ]
        samples *= UCD_UV_PER_UNIT if name == "ucddb_night" else 1  # YASA needs microvolts
        found.append(Recording(edf.labels, rate_hz, samples, np.arange(len(stages)), stages))
    return found


def at_50_hz(recording: Recording) -> Recording:
    ratio = Fraction(50, round(recording.rate_hz))
    samples = signal.resample_poly(
        recording.samples, ratio.numerator, ratio.denominator, padtype="line"
    )
    return replace(recording, samples=samples, rate_hz=50)


def with_mains(recording: Recording) -> Recording:
    """Twice the signal's own size.

    At 100 samples a second, 50 Hz cannot be told from nothing, so there it is 60.
    """
    mains_hz = 60 if recording.rate_hz == 100 else 50
    hum = np.sin(2 * np.pi * mains_hz / recording.rate_hz * np.arange(len(recording.samples)))
    sizes = np.ptp(np.percentile(recording.samples, [16, 84], axis=0), axis=0) / 2
    return replace(recording, samples=recording.samples + 2 * hum[:, None] * sizes)


def with_tone(recording: Recording, tone_hz: float, size: float) -> Recording:
    """Its amplitude is `size` times the signal's own.

    Like mains, it drifts by a few parts in ten thousand.
    """
    times_s = np.arange(len(recording.samples)) / recording.rate_hz
    cycles = tone_hz * (times_s + 0.02 * np.sin(times_s / 60))
    sizes = np.ptp(np.percentile(recording.samples, [16, 84], axis=0), axis=0) / 2
    return replace(
        recording, samples=recording.samples + size * np.sin(2 * np.pi * cycles)[:, None] * sizes
    )


def filtered(recording: Recording, kind: str, cutoff_hz: float, order: int) -> Recording:
    sections = signal.butter(order, cutoff_hz, kind, fs=recording.rate_hz, output="sos")
    return replace(
        recording,
        samples=signal.sosfilt(sections, recording.samples - recording.samples[0], axis=0),
    )


def high_passed(recording: Recording) -> Recording:
    """As in many wearables."""
    return filtered(recording, "highpass", cutoff_hz=0.7, order=2)


def with_mishaps(recording: Recording) -> Recording:
    """In each epoch, on average, two packets of 0.2 s that are zeros, and two samples of 50 times
    the signal's SD.
    """
    rng, samples = np.random.default_rng(0), recording.samples.copy()
    dropouts, glitches = rng.integers(len(samples), size=(2, 2 * len(recording.epoch_indices)))
    samples[glitches] += 50 * samples.std(axis=0)
    for first in dropouts:
        samples[first : first + round(0.2 * recording.rate_hz)] = 0
    return replace(recording, samples=samples)


CHANGES = {
    "50 Hz": at_50_hz,
    "mains": with_mains,
    "high-pass": high_passed,
    "dropouts and glitches": with_mishaps,
}
TONES = [
    (5.0, 0.5),
    (8.0, 0.5),
    (10.02, 2.0),
    (13.0, 0.5),
    (16.7, 0.5),
    (25.0, 2.0),
    (40.0, 2.0),
    (45.0, 0.5),
]
LOW_PASSES = [(cutoff_hz, order) for cutoff_hz in (20, 15) for order in (2, 4, 8)]
