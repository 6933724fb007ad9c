"""What the quality limits are fitted to: the training recordings, and made-up faults.

No validation set is read.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import signal

from sleeprt.base import Floats
from sleeprt.sleep.verdicts import Fault
from sleeprt_sim.body.heart import render_ecg
from sleeprt_sim.body.night import simulate_night
from sleeprt_sim.body.ppg import render_pulses
from sleeprt_train.corpus.fragments import cinc_minutes, ucddb_paths
from sleeprt_train.corpus.public import load, public_files

N_EPOCHS = 4
RATES_HZ = (64, 100, 128, 200, 256)
NOISE = (Fault.OPEN_INPUT, Fault.FEATURELESS, Fault.DRIFT)
HEART = (Fault.HEARTBEAT, Fault.ECG_ARTEFACT, Fault.PERIODIC)
WAVE = (Fault.SLOW_WAVE, Fault.PERIODIC, Fault.DRIFT)


@dataclass(frozen=True)
class Example:
    group: str
    kind: str
    epochs: Floats  # (epochs, samples), one after another
    faults: tuple[Fault, ...] = ()  # the right names for it; none if it is sound


def sound() -> Iterator[Example]:
    for path in ucddb_paths(left_out=False):
        stored = load(path)
        for run in np.split(stored["x"], np.flatnonzero(np.diff(stored["epoch_index"]) != 1) + 1):
            for first in range(0, len(run) - N_EPOCHS + 1, N_EPOCHS):
                yield Example(
                    "patients' W and N3", "eeg", run[first : first + N_EPOCHS].astype(float)
                )
    minutes = cinc_minutes()
    for first in range(0, len(minutes.signals) - 1, 2):  # neighbours are mostly of one patient
        for row, kind in enumerate(("eeg", "eog")):
            if (
                (epochs := minutes.signals[first : first + 2, row].reshape(N_EPOCHS, -1))
                .any(axis=1)
                .all()
            ):
                yield Example(f"CinC {kind}", kind, epochs.astype(float))
    for path in public_files("awake/*.npz"):
        stored = load(path)
        n_samples = 30 * int(stored["rate_hz"])
        for lead in stored["x"][:: 2 if "eyes" in path.name else 1]:
            yield Example(
                "volunteers",
                "eeg",
                lead[n_samples : 5 * n_samples].reshape(N_EPOCHS, -1).astype(float),
            )
    for seed in range(12):
        source = simulate_night(
            seed, 40 * N_EPOCHS, ("central", "frontal", "occipital")[seed % 3], 128
        ).source
        yield from (
            Example("simulated", "eeg", each)
            for each in source.signals[0].reshape(40, N_EPOCHS, -1) * 1.0
        )


def coloured(
    rng: np.random.Generator, times_s: Floats, slope: float, corner_hz: float = 0.01
) -> Floats:
    hz = np.maximum(np.fft.rfftfreq(len(times_s), times_s[1]), corner_hz)
    noise = np.fft.irfft(
        np.fft.rfft(rng.normal(size=len(times_s))) * hz ** (-slope / 2), len(times_s)
    )
    return noise / noise.std()


def _noise(rng: np.random.Generator, times_s: Floats) -> Floats:
    noise = coloured(rng, times_s, rng.uniform(0.7, 3.2), rng.choice([0.01, 0.3, 0.5]))
    return noise + rng.choice([0, 10 ** rng.uniform(-3, -0.7)]) * coloured(rng, times_s, 0)


def _wandering(rng: np.random.Generator, times_s: Floats) -> Floats:
    knots_s = np.arange(0, 130, 10 ** rng.uniform(0.2, 1.3))
    level = np.interp(times_s, knots_s, rng.normal(size=len(knots_s)))
    return coloured(rng, times_s, rng.uniform(1, 3.2), rng.uniform(0.2, 0.8)) * np.exp(
        rng.uniform(0.1, 0.5) * level
    )


def _tone(rng: np.random.Generator, times_s: Floats) -> Floats:
    phases = 2 * np.pi * 10 ** rng.uniform(-0.1, 1.2) * times_s + rng.uniform(0, 7)
    wave = np.sin(phases) if rng.random() < 0.5 else signal.square(phases)
    return wave + 10 ** rng.uniform(-2.5, -1.3) * coloured(rng, times_s, 0)


def _beats_s(rng: np.random.Generator) -> Floats:
    return np.cumsum(rng.normal(rng.uniform(0.7, 1.2), 0.05, 200))


def _ecg(rng: np.random.Generator, times_s: Floats) -> Floats:
    return render_ecg(_beats_s(rng), len(times_s), round(1 / times_s[1])) + 0.01 * coloured(
        rng, times_s, 1
    )


def _pulse(rng: np.random.Generator, times_s: Floats) -> Floats:
    return render_pulses(rng, _beats_s(rng), len(times_s), round(1 / times_s[1]))


def _breathing(rng: np.random.Generator, times_s: Floats) -> Floats:
    return np.sin(rng.uniform(1, 2) * times_s + np.sin(0.1 * times_s)) + 0.01 * coloured(
        rng, times_s, 1
    )


MADE_UP: dict[str, tuple[Callable[[np.random.Generator, Floats], Floats], tuple[Fault, ...]]] = {
    "noise": (_noise, NOISE),
    "wandering noise": (_wandering, NOISE),
    "a calibration wave": (_tone, (*WAVE, Fault.HEARTBEAT)),
    "rendered ECG": (_ecg, HEART),
    "rendered pulses": (_pulse, WAVE),
    "breathing": (_breathing, WAVE),
}


def faulty(sound_examples: list[Example]) -> Iterator[Example]:
    rng = np.random.default_rng(0)
    for group, (make, faults) in MADE_UP.items():
        for _ in range(600 if faults == NOISE else 150):
            times_s = np.arange(30 * N_EPOCHS * (rate_hz := rng.choice(RATES_HZ))) / rate_hz
            yield Example(
                group, "eeg", make(rng, times_s).astype(float).reshape(N_EPOCHS, -1), faults
            )
    finger = load(public_files("real_ppg/bidmc_finger.npz")[0])
    for name, faults in (("ecg", HEART), ("ppg", WAVE)):
        # The tests keep every third recording to themselves.
        recordings = np.delete(finger[name], slice(None, None, 3), axis=0)[:, : 16 * 3750].astype(
            float
        )
        yield from (
            Example(f"real {name}", "eeg", each, faults)
            for each in recordings.reshape(-1, N_EPOCHS, 3750)
        )
    for example in [each for each in sound_examples if each.kind == "eeg"][::4]:
        samples, rate_hz = example.epochs.ravel(), example.epochs.shape[1] / 30
        order, corner_hz = rng.choice([4, 6, 8]), rng.uniform(10, 16)
        dull = signal.sosfilt(
            signal.butter(order, corner_hz, fs=rate_hz, output="sos"), samples - samples[0]
        )
        dull += dull.std() * 10 ** rng.uniform(-4, -2.3) * rng.normal(size=len(dull))
        yield Example("behind a low-pass", "eeg", dull.reshape(N_EPOCHS, -1), (Fault.MISSING_BAND,))
