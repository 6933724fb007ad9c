"""The real EEG that training may use, in microvolts. No study here has every stage."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np

from sleeprt.base import Floats, Ints
from sleeprt.sleep import N3, W
from sleeprt_train.corpus.public import load, public_files
from sleeprt_train.corpus.timbre import timbre_of

CINC_BLOCKS = 10
CINC_RATE_HZ = 200
UCDDB_RATE_HZ = 128
_UCDDB_UNITS_PER_UV = 6.5  # which makes its N3 as large as that of the CinC minutes
_UV_PER_UNIT = {"eyes": 0.1, "headband": 0.488}


@dataclass(frozen=True)
class Minutes:
    """CinC 2018. The waking minutes have no O2."""

    signals: Ints  # (minutes, O2 E1 chin, samples)
    stages: Ints
    blocks: Ints  # of subjects

    @cached_property
    def timbres(self) -> Floats:
        pieces = np.array_split(self.signals, 20)
        return np.concatenate(
            [timbre_of(piece.astype(np.float32), CINC_RATE_HZ) for piece in pieces]
        )

    @cached_property
    def usual(self) -> Floats:
        """(stages, signals, knots).

        O2's wake is its N3, changed as wake differs from N3 in the UCD patients.
        """
        usual = np.stack(
            [np.median(self.timbres[self.stages == stage], axis=0) for stage in range(5)]
        )
        usual[W, 0] = usual[N3, 0] + ucddb_usual(W) - ucddb_usual(N3)
        return usual


@lru_cache(maxsize=1)
def cinc_minutes() -> Minutes:
    parts = [load(path) for path in public_files("cinc2018_minutes/train_*.npz")]
    wake = load(public_files("cinc2018_minutes/wake_eog_emg.npz")[0])
    orders = (np.concatenate([part["subject_order"] for part in parts]), wake["subject"])
    return Minutes(
        np.concatenate(
            [*(part["x"] for part in parts), np.pad(wake["x"], ((0, 0), (1, 0), (0, 0)))]
        ),
        np.concatenate([*(part["stage"] for part in parts), np.full(len(wake["x"]), W)]),
        np.concatenate([order * CINC_BLOCKS // (order.max() + 1) for order in orders]),
    )


@dataclass(frozen=True)
class Patient:
    """The W and N3 epochs of one UCD night."""

    epochs: Floats
    stages: Ints
    bouts: dict[int, list[Ints]]  # for each stage, its runs of neighbouring epochs
    timbres: dict[int, Floats]


def ucddb_paths(*, left_out: bool) -> list[Path]:
    """Every fifth patient is left out of training, for validation."""
    return [
        path
        for at, path in enumerate(public_files("ucddb_wake_n3/*.npz"))
        if (at % 5 == 2) == left_out
    ]


@lru_cache(maxsize=32)
def ucddb_patient(path: Path) -> Patient:
    """The 22 Hz line is removed, since a network would recognise this study by it."""
    stored = load(path)
    spectra = np.fft.rfft(stored["x"] / np.float32(_UCDDB_UNITS_PER_UV))
    line, beside = slice(21 * 30 + 15, 22 * 30 + 15), slice(22 * 30 + 15, 23 * 30 + 15)
    spectra[:, line], spectra[:, 0] = spectra[:, beside][:, ::-1], 0
    epochs, stages = np.fft.irfft(spectra), stored["stage"]
    breaks = np.flatnonzero((np.diff(stored["epoch_index"]) != 1) | (np.diff(stages) != 0)) + 1
    runs = np.split(np.arange(len(stages)), breaks)
    held = [stage for stage in (W, N3) if np.count_nonzero(stages == stage) > 20]
    return Patient(
        epochs,
        stages,
        {stage: [run for run in runs if stages[run[0]] == stage] for stage in held},
        {
            stage: np.median(timbre_of(epochs[stages == stage], UCDDB_RATE_HZ), axis=0)
            for stage in held
        },
    )


@lru_cache(maxsize=2)
def ucddb_usual(stage: int) -> Floats:
    patients = map(ucddb_patient, ucddb_paths(left_out=False))
    usual: Floats = np.median(
        [each.timbres[stage] for each in patients if stage in each.timbres], axis=0
    )
    return usual


def awake_paths() -> list[Path]:
    """Those at rest count double: they are fewer, and more like someone who waits for sleep."""
    return public_files("awake/eyes_closed_*.npz") * 2 + public_files("awake/headband_*.npz")


def awake_lead(rng: np.random.Generator, path: Path) -> tuple[Floats, float]:
    """One of a waking person's leads, or the difference of two, and its rate."""
    stored = load(path)
    first, second = stored["x"][rng.choice(len(stored["x"]), 2, replace=False)].astype(np.float32)
    lead = (first - second if rng.random() < 0.25 else first) * _UV_PER_UNIT[
        path.stem.partition("_")[0]
    ]
    return lead - lead.mean(), float(stored["rate_hz"])
