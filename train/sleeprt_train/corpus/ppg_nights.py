"""PPG training nights: pulses rendered on real or simulated heart timing."""

from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from sleeprt.base import Floats, Ints
from sleeprt.conditioning import find_beats, pulse_evidence, zero_phase_filter
from sleeprt.sleep import Band, Conditioning
from sleeprt_sim.body import (
    SHAPE_POINTS,
    Course,
    PulseStock,
    beats_at,
    breathing,
    draw_beats,
    draw_course,
    draw_hypnogram,
    draw_movement,
    render_pulses,
    wander,
)
from sleeprt_train.corpus.public import load, public_files, stretch_of_night
from sleeprt_train.data.beats import beat_targets, movement_target
from sleeprt_train.data.night import Night, Scored, in_memory

RATE_HZ = 64
_EPOCH = 30 * RATE_HZ


def real_ppg(*, held_out: bool) -> tuple[list[tuple[Floats, Floats]], list[Floats]]:
    """Finger recordings (PPG and ECG, 125 Hz) and wrist ones (64 Hz).

    Every second person is kept for checks.
    """
    finger = load(public_files("real_ppg/bidmc_finger.npz")[0])
    wrist = load(public_files("real_ppg/e4_wrist_awake.npz")[0])
    half = slice(int(held_out), None, 2)
    pairs = zip(finger["ppg"][half].astype(float), finger["ecg"][half].astype(float), strict=True)
    return list(pairs), [wrist[name].astype(float) for name in sorted(wrist)[half]]


@lru_cache(maxsize=1)
def pulse_stock() -> PulseStock:
    finger, wrist = real_ppg(held_out=False)
    shapes, baselines, movements, waking = [], [], [], []
    for signal, n_epoch in [*((ppg, 3750) for ppg, _ in finger), *((ppg, _EPOCH) for ppg in wrist)]:
        epochs = signal[: len(signal) // n_epoch * n_epoch].reshape(-1, n_epoch)
        trios = list(zip(epochs, epochs[1:], epochs[2:], strict=False))
        pulses = [zero_phase_filter(*trio, Band("ppg", 0.3, 12), _EPOCH) for trio in trios]
        clean = [at for at, pulse in enumerate(pulses) if pulse_evidence(pulse).periodicity > 0.7]
        if not clean:
            continue
        height = np.median([np.ptp(np.percentile(pulses[at], [2, 98])) for at in clean])
        shapes += [_mean_beat(pulses[at]) for at in clean[:: len(clean) // 6 + 1]]
        slow = np.concatenate(
            [zero_phase_filter(*trio, Band("ppg", 0.03, 0.5), 240) for trio in trios]
        )
        baselines.append(np.clip(slow / height, -2, 2))
        movements += [
            pulse / height for pulse in pulses if pulse_evidence(pulse).periodicity < 0.35
        ]
        if n_epoch == _EPOCH:
            waking.append(_while_moving(np.concatenate(pulses)) / height)
    return PulseStock(shapes, baselines, movements, waking)


def _while_moving(pulse: Floats) -> Floats:
    """Keeps only the movement: each 6 s piece that is periodic becomes zero."""
    pieces = pulse.reshape(-1, 6 * RATE_HZ)
    correlation = np.fft.irfft(np.abs(np.fft.rfft(np.gradient(pieces, axis=1), 12 * RATE_HZ)) ** 2)
    moving = correlation[:, RATE_HZ // 3 : 2 * RATE_HZ].max(axis=1) < 0.4 * correlation[:, 0]
    faded: Floats = pulse * np.convolve(
        np.repeat(moving, 6 * RATE_HZ), np.full(RATE_HZ, 1 / RATE_HZ), "same"
    )
    return faded


def _rendered(
    rng: np.random.Generator, beat_s: Floats, stages: Ints, course: Course | None
) -> Scored:
    n_samples = len(stages) * _EPOCH
    pulses = render_pulses(rng, beat_s, n_samples, RATE_HZ, pulse_stock())
    movement = draw_movement(rng, n_samples, RATE_HZ, pulse_stock(), course)
    targets = np.column_stack(
        (beat_targets(beat_s, len(stages)), movement_target(movement, len(stages)))
    )
    return in_memory({"ppg": (pulses + movement) * rng.choice([-1, 1])}, RATE_HZ, stages, targets)


def _mean_beat(pulse: Floats) -> Floats:
    rises = find_beats(np.gradient(pulse), RATE_HZ)
    at = np.linspace(rises[:-1], rises[1:], SHAPE_POINTS, endpoint=False)
    beat = np.median(np.interp(at, np.arange(len(pulse)), pulse), axis=1)
    beat = beat if beat[1] > beat[-1] else -beat
    foot = int(beat[-SHAPE_POINTS // 4 :].argmin()) - SHAPE_POINTS // 4
    return np.roll(beat, -foot) / np.ptp(beat)


def beats_of(rng: np.random.Generator, path: Path, *, vary: bool) -> Floats:
    """A record's beat times.

    With `vary`, as a faster or slower and more or less variable heart would beat.
    """
    record = load(path)
    if "beat_s" in record and not vary:
        return record["beat_s"]
    at_s = np.arange(len(record["stage"]) * 30 * 4 + 8) / 4
    if "beat_s" in record:
        known_s, intervals_s = record["beat_s"][1:], np.clip(np.diff(record["beat_s"]), 0.3, 2)
        log_hz = -np.log(intervals_s)[np.minimum(np.searchsorted(known_s, at_s), len(known_s) - 1)]
    else:
        known_s = record["time_s"]
        log_hz = np.interp(at_s, known_s, np.log(record["bpm"] / 60))
        # A watch gives no beat-to-beat detail. What we add does not depend on the stage.
        depth = rng.lognormal(np.log(0.02), 0.8) * np.exp(0.3 * wander(rng, len(at_s), 1200))
        log_hz += depth * (
            breathing(rng, len(at_s), 4) + rng.uniform(0, 0.7) * wander(rng, len(at_s), 8)
        )
    if vary:
        usual = np.median(log_hz)
        log_hz = usual + (log_hz - usual) * rng.lognormal(0, 0.2) + rng.normal(0, 0.1)
    beat_s = beats_at(np.exp(log_hz), 4)
    following = np.clip(np.searchsorted(known_s, beat_s), 1, len(known_s) - 1)
    measured = (known_s[following] - known_s[following - 1] < 40) & (beat_s < known_s[-1] + 10)
    kept: Floats = beat_s[measured]
    return kept


def render_record(path: Path, seed: int) -> Scored:
    """Seed 0 keeps the heart timing as it was measured.

    Only every fourth seed's movement follows the stages. With more, the network stops finding wake
    in a still person.
    """
    rng = np.random.default_rng([4, seed, *path.stem.encode()])
    stages = load(path)["stage"]
    beat_s = beats_of(rng, path, vary=seed > 0)
    return _rendered(rng, beat_s, stages, draw_course(rng, stages) if seed % 4 == 3 else None)


def real_hearts(conditioning: Conditioning, folder: str, renderings: int) -> list[Night]:
    return [
        Night(
            f"{path.stem} {seed}",
            folder,
            str(load(path).get("subject", path.stem)),
            f"{path.name} rendering {seed}",
            partial(render_record, path, seed),
        )
        for path in public_files(f"{folder}/*.npz")
        for seed in range(renderings)
    ]


def simulated_hearts(
    conditioning: Conditioning, nights: int, epochs: int, evening: float = 0.0
) -> list[Night]:
    """`evening` is the share of nights that begin with a long time awake."""

    def read(seed: int) -> Scored:
        rng = np.random.default_rng([5, seed])
        stages = draw_hypnogram(rng, epochs) if epochs > 400 else stretch_of_night(rng, epochs)
        if rng.random() < evening:
            stages = np.concatenate(
                (np.zeros(rng.integers(epochs // 3) + 1, stages.dtype), stages)
            )[:epochs]
        course = draw_course(rng, stages)
        beat_s = draw_beats(rng, course)
        if rng.random() < 0.3:  # premature beats
            early = np.flatnonzero(rng.random(len(beat_s) - 1) < rng.lognormal(-5, 1.2)) + 1
            beat_s[early] -= rng.uniform(0.15, 0.4) * (beat_s[early] - beat_s[early - 1])
        return _rendered(rng, beat_s, stages, course if rng.random() < 0.8 else None)

    pulse_stock()
    return [
        Night(f"heart {n}", "simulated", str(n), f"{epochs} {evening}", partial(read, n))
        for n in range(nights)
    ]
