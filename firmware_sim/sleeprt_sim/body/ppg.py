"""PPG rendered on given heartbeats.

The pulses do not depend on the stage; only the wearer's movement may.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sleeprt.base import Floats
from sleeprt.sleep import W
from sleeprt_sim.body.course import Course, bursts, smooth, wander
from sleeprt_sim.body.heart import breathing
from sleeprt_sim.body.waves import bump, frequencies_hz, shaped_noise

SHAPE_POINTS = 64
LONGEST_PULSE_S = 2.5
_SLOW_HZ = 8


@dataclass(frozen=True)
class PulseStock:
    """Material taken from real recordings, in units of the pulse's height."""

    shapes: Sequence[Floats]  # one beat each, foot to foot, in SHAPE_POINTS
    baselines: Sequence[Floats]  # breathing and wander, at 8 Hz
    movements: Sequence[Floats]  # at the rendering rate
    waking: Sequence[
        Floats
    ]  # movement over whole recordings of awake wearers; zero while the wrist was still


def _made_up_shape(rng: np.random.Generator) -> Floats:
    phase = np.linspace(0, 1, SHAPE_POINTS)
    peak = rng.uniform(0.12, 0.3)
    shape = np.where(
        phase < peak, bump(phase, peak, peak / 2.5), bump(phase, peak, rng.uniform(0.07, 0.25))
    )
    shape += rng.uniform(0, 0.6) * bump(
        phase, peak + rng.uniform(0.2, 0.38), rng.uniform(0.06, 0.18)
    )
    return shape


def _spliced(rng: np.random.Generator, pieces: Sequence[Floats], n_samples: int) -> Floats:
    chosen: list[Floats] = []
    while sum(map(len, chosen)) < n_samples:
        chosen.append(pieces[int(rng.integers(len(pieces)))] * rng.choice([-1, 1]))
    return np.concatenate(chosen)[:n_samples]


def render_pulses(
    rng: np.random.Generator,
    beat_s: Floats,
    n_samples: int,
    rate_hz: int,
    stock: PulseStock | None = None,
) -> Floats:
    """A pulse about 1 high, with breathing, wander and sensor noise."""
    time_s = np.arange(n_samples) / rate_hz
    n_seconds = -(-n_samples // rate_hz)
    n_slow = (n_seconds + 1) * _SLOW_HZ

    def draw_shape() -> Floats:
        real = stock is not None and rng.random() < 0.7
        return (
            stock.shapes[int(rng.integers(len(stock.shapes)))]
            if stock and real
            else _made_up_shape(rng)
        )

    def upsampled(slow: Floats) -> Floats:
        return np.asarray(np.interp(time_s * _SLOW_HZ, np.arange(n_slow), slow))

    shape = 0.85 * draw_shape() + 0.15 * draw_shape()
    shape = (shape - np.linspace(shape[0], shape[-1], SHAPE_POINTS)) / np.ptp(shape)
    feet_s = np.sort(beat_s + 0.2 + rng.normal(0, rng.uniform(0, 0.004), len(beat_s)))
    intervals_s = np.clip(np.diff(feet_s, append=np.inf), 0.2, LONGEST_PULSE_S)
    beat = np.maximum(np.searchsorted(feet_s, time_s) - 1, 0)
    since_s = np.maximum(time_s - feet_s[beat], 0)
    through = np.minimum(since_s / intervals_s[beat], 1)
    # Systole keeps its length; diastole takes up the change in interval.
    phase = since_s / np.median(intervals_s) * (1 - through**2) + through**3
    filling = (np.roll(intervals_s, 1) / np.median(intervals_s)) ** rng.uniform(0, 0.6)
    pulse = np.interp(phase, np.linspace(0, 1, SHAPE_POINTS), shape) * filling[beat]

    breath = breathing(rng, n_slow, _SLOW_HZ)
    swell = rng.uniform(0, 0.18) * breath + rng.uniform(0, 0.25) * wander(
        rng, n_slow, 12 * _SLOW_HZ
    )
    baseline = rng.uniform(0, 0.4) * breath + rng.lognormal(-1.5, 1) * wander(
        rng, n_slow, 8 * _SLOW_HZ
    )
    if stock and rng.random() < 0.6:
        baseline = _spliced(rng, stock.baselines, n_slow) * rng.lognormal(0, 0.5)
    signal = pulse * upsampled(np.exp(swell)) + upsampled(baseline)
    signal += rng.lognormal(np.log(0.015), 0.9) * rng.standard_normal(n_samples)
    pulses: Floats = signal.astype(np.float32)
    return pulses


def draw_movement(
    rng: np.random.Generator,
    n_samples: int,
    rate_hz: int,
    stock: PulseStock | None,
    course: Course | None,
) -> Floats:
    """What movement adds to the pulses.

    Without a `course` it comes in any stage alike, and is rare.
    """
    n_seconds = -(-n_samples // rate_hz)

    def upsampled(each_second: Floats) -> Floats:
        return np.repeat(smooth(each_second, 1), rate_hz)[:n_samples]

    if stock:
        material = _spliced(rng, stock.movements, n_samples)
    else:
        density = np.tile(1 / (1 + frequencies_hz(rate_hz) ** 3), (n_seconds, 1))
        material = shaped_noise(rng, density, rate_hz)[:n_samples]
    bouts = bursts(rng, np.full(n_seconds, rng.lognormal(np.log(0.0012), 1)), 2, 15)
    movement = material * upsampled(bouts if course is None else np.maximum(bouts, course.moving))
    if stock and course:
        # Some people lie still while awake, and a sleeper's sensor can slip for minutes.
        lively = (
            smooth(course.mix[:, W], 20) * (wander(rng, n_seconds, 240) + rng.normal(0.3, 1.3) > 0)
            > 0.6
        )
        slipping = wander(rng, n_seconds, 120) > rng.uniform(1.8, 4)
        skipped = int(rng.integers(len(stock.waking[0])))
        movement += _spliced(rng, stock.waking, skipped + n_samples)[skipped:] * upsampled(
            1.0 * (lively | slipping)
        )
    scaled: Floats = (movement * rng.lognormal(0, 0.5)).astype(np.float32)
    return scaled
