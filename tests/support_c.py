"""Exported C libraries, built on this computer and compared with the runtime, and faulty signals
for both.
"""

import atexit
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from sleeprt import load_model
from sleeprt.conditioning.firmware import ACCELERATION, BEAT, COUNTS, TICK
from sleeprt_export.c.check import agreement, runtime_answers
from sleeprt_sim.body.heart import render_ecg
from support import ROOT, c_library, lines_of

needs_cc = pytest.mark.skipif(
    not (shutil.which("cc") and shutil.which("make")), reason="needs cc and make"
)
STRICT = "-Wall -Wextra -Wpedantic -Werror"
SANITIZED = (
    "-O1 -fsanitize=address,undefined,float-divide-by-zero,float-cast-overflow "
    "-fno-sanitize-recover=all"
)
LOST = np.array(0xFFFFFFFF, "<u4").view("<f4")
_BUILT = Path(tempfile.mkdtemp())
atexit.register(shutil.rmtree, _BUILT)


@cache
def library(name, rate_hz=None, weight_bits=8):
    return c_library(_BUILT / f"{name}-{rate_hz}-{weight_bits}", name, rate_hz, weight_bits)


@cache
def objects(folder, flags):
    built = Path(tempfile.mkdtemp(dir=_BUILT))
    sources = sorted(folder.glob("sleeprt*.c"))
    subprocess.run(
        ["cc", "-std=c99", *f"{flags} {STRICT}".split(), "-c", *sources], cwd=built, check=True
    )
    return sorted(built.iterdir())


@cache
def program(folder, flags="-O2", main="extras/stage.c"):
    parts = objects(folder, flags)
    path = parts[0].with_name(Path(main).stem)
    command = [
        "cc",
        "-std=c99",
        *f"{flags} {STRICT}".split(),
        f"-I{folder}",
        folder / main,
        *parts,
        "-lm",
        "-o",
        path,
    ]
    subprocess.run(command, check=True)
    return path


def driver(folder, flags="-O2"):
    return program(folder, flags, ROOT / "tests" / "export" / "drive.c")


def by_c(program, samples, *arguments):
    given = samples.astype("<f4").tobytes()
    done = subprocess.run(
        [program, *map(str, arguments)], input=given, capture_output=True, timeout=200
    )
    assert (done.returncode, done.stderr.decode()) == (0, "")
    return lines_of(done.stdout)


def against_runtime(program, name, samples, rate_hz=None):
    expected = runtime_answers(
        load_model(name), name.partition("_")[0], samples.astype("<f4"), rate_hz
    )
    lines = by_c(program, samples)
    return expected, lines, agreement(expected, lines)


def verdicts(results):
    """The runtime's reasons begin with the lead's label."""
    pairs = [
        (each["quality"], each["reason"]) if isinstance(each, dict) else (each.quality, each.reason)
        for each in results
    ]
    return [
        (quality, reason and reason.split("; ")[0].split(": ")[-1]) for quality, reason in pairs
    ]


def coloured(rng, n_samples, slope):
    noise = np.fft.irfft(
        np.fft.rfft(rng.normal(size=n_samples)) * np.arange(30, n_samples // 2 + 31) ** (-slope / 2)
    )
    return noise / noise.std()


def spoilt(sound, rate_hz):
    """Faults of the samples, which any kind of signal can have."""
    epochs, second = sound[: 32 * 30 * rate_hz].astype("<f4").reshape(32, -1), rate_hz
    size = np.ptp(sound)
    epochs[1] = 5
    epochs[3, : 3 * second] = 5
    epochs[5] = np.clip(epochs[5], *np.percentile(epochs[5], [35, 65]))
    epochs[7] = np.clip(epochs[7], *np.percentile(epochs[7], [5, 95]))
    epochs[9, : 12 * second] = np.nan
    epochs[11, ::10] = np.inf
    epochs[13, 8 * second : 10 * second] = LOST
    epochs[15].reshape(10, -1)[:, second : second * 3 // 2] = LOST
    epochs[17, [0, 200, 201, 433, -1]] += 20 * size
    epochs[18, 300 : 300 + second // 5] -= 30 * size
    epochs[19, 100 : 100 + second // 2] = -9 * size
    epochs[21, 77] = np.nan
    epochs[23] = np.resize(epochs[23, : 7 * second], 30 * second)
    epochs[26] = epochs[24]
    epochs[28:] *= 1000
    return epochs.ravel()


def faulty_eeg(sound, rate_hz):
    rng, n = np.random.default_rng(0), 5 * 30 * rate_hz
    times_s, size, some = (
        np.arange(n) / rate_hz,
        sound.std(),
        iter(np.resize(sound[32 * 30 * rate_hz :], (20, n))),
    )
    hum, ecg = (
        np.sin(100.02 * np.pi * times_s),
        render_ecg(np.cumsum(rng.normal(0.9, 0.05, 200)), n, rate_hz),
    )
    hiss = size * 1e-3 * rng.normal(size=n)
    pieces = [
        *(size * coloured(rng, n, slope) for slope in (1, 0, -1, 2, 2, 2, 2)),
        next(some) + 80 * size * hum,
        next(some) + 8 * size * hum,
        size * (np.sin(1.5 * times_s + np.sin(0.1 * times_s)) + 0.01 * coloured(rng, n, 1)),
        size * np.sin(20 * np.pi * times_s) + 30 * hiss,
        size * (np.sin(7 * times_s + np.sin(times_s)) + 0.003 * coloured(rng, n, 2)),
        size * ecg / ecg.std() + hiss,
        next(some) + size * ecg / ecg.std(),
        signal.sosfilt(signal.butter(8, 13, fs=rate_hz, output="sos"), next(some)) + hiss / 10,
    ]
    return np.concatenate([spoilt(sound, rate_hz), *pieces], dtype="<f4")


def faulty_heart(motion):
    """News of two hours. The beats of some minutes come in packets."""
    rng, rows, at_ms = np.random.default_rng(1), [], 0
    while at_ms < 7_200_000:
        minute, length_ms = (
            at_ms // 60_000,
            950 + 100 * np.sin(at_ms / 3e5) + 40 * np.sin(at_ms / 640) + rng.normal(0, 9),
        )
        length_ms = {
            5: rng.uniform(450, 1300),
            7: 857,
            9: length_ms * rng.choice([0.6, 1, 1, 1, 1]),
        }.get(minute // 5, length_ms)
        at_ms += round(length_ms)
        value = {60: 70.0, 62: np.nan, 63: np.nan, 66: length_ms / 1000}.get(minute, length_ms)
        if minute != 70 or at_ms % 30_000 < 6000:
            rows.append((-(-at_ms // 3001) * 3001 if 80 <= minute < 90 else at_ms, BEAT, value))
    if motion == COUNTS:
        counts = rng.choice([0, 0, 0, 20, 300, 4000], 240)
        counts[30:42] = [*[50] * 9, 70, 0, 50]
        rows += [(30_000 * epoch, COUNTS, each) for epoch, each in enumerate(counts)]
    if motion == ACCELERATION:
        swings = np.repeat(rng.choice([0.003, 0.003, 0.03, 0.1, 0.5], 241), 300)
        rows += [
            (100 * at, motion, 9.8 * abs(1 + rng.normal() * swings[at]))
            for at in range(72_000)
            if at // 900 != 3
        ]
    rows.sort(key=lambda row: row[0])
    ticks = np.diff([row[0] for row in rows], prepend=0)
    return np.array(
        [(TICK, tick, *row[1:]) for tick, row in zip(ticks, rows, strict=True)], "<f4"
    ).reshape(-1, 2)


def hostile(sound, rate_hz):
    rng, n = np.random.default_rng(0), 30 * rate_hz
    one, nothing = sound[:n] / np.abs(sound[:n]).max(), np.zeros(n)
    ends = np.where(np.arange(n) % (n - 1) == 0, np.nan, sound[n : 2 * n])
    spikes, steps = (
        rng.choice([0, 1e-3, 9e29, -9e29], n, p=[0.5, 0.42, 0.04, 0.04]),
        np.repeat(rng.normal(size=n), 9)[:n],
    )
    pieces = [
        nothing + np.nan,
        nothing - np.inf,
        nothing,
        one * 1e37,
        one * 1e-42,
        one * 9e29,
        one * 1e-28,
        ends,
    ]
    chained = one + 1000 * (np.arange(n) // 8 % 2) * (np.arange(n) < 0.29 * n)  # the longest repair
    pieces += [
        chained,
        spikes,
        steps,
        (-1.0) ** np.arange(n),
        np.arange(n),
        np.arange(n) == 5,
        np.where(one > 0, one, np.nan),
    ]
    return np.concatenate(
        [*pieces, rng.integers(2**32, size=2 * n, dtype="u4").view("<f4"), spoilt(sound, rate_hz)],
        dtype="<f4",
    )


def faulty_ppg(ppg):
    rng, n = np.random.default_rng(0), 3 * 1920
    times_s, size = np.arange(n) / 64, ppg.std()
    shaken = ppg[-n:] + 6 * size * coloured(rng, n, 2) * (times_s % 30 < 5)
    waves = np.sin(7.3 * times_s), signal.square(8.1 * times_s) + 0.2 * np.sin(8.1 * times_s)
    pieces = [
        *(coloured(rng, n, slope) for slope in (0, 1, 2)),
        *(wave + 0.01 * rng.normal(size=n) for wave in waves),
    ]
    return np.concatenate(
        [spoilt(ppg, 64), shaken, *(size * piece for piece in pieces)], dtype="<f4"
    )
