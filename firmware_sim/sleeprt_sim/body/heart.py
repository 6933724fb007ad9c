"""Heartbeats that follow the night, and the ECG that they make."""

import numpy as np

from sleeprt.base import Floats
from sleeprt_sim.body.course import Course, smooth, wander
from sleeprt_sim.body.waves import bump

_STEPS_PER_S = 4


def breathing(
    rng: np.random.Generator, n_steps: int, rate_hz: float, irregularity: Floats | float = 0.1
) -> Floats:
    breath_hz = rng.uniform(0.18, 0.33) * np.exp(irregularity * wander(rng, n_steps, 6 * rate_hz))
    wave: Floats = np.sin(2 * np.pi * np.cumsum(breath_hz) / rate_hz)
    return wave


def draw_beats(rng: np.random.Generator, course: Course) -> Floats:
    """Beat times in seconds: faster and less steady awake and in REM, slow and even in N3."""
    n_seconds = len(course.mix)
    n_steps = n_seconds * _STEPS_PER_S

    def by_stage(values: list[float], spread: float) -> Floats:
        return np.repeat(
            smooth(course.mix @ (values * rng.lognormal(0, spread, 5)), 6), _STEPS_PER_S
        )

    def swing(period_s: float) -> Floats:
        return wander(rng, n_steps, period_s * _STEPS_PER_S)

    surge = np.repeat(
        smooth(0.2 * course.moving + 0.05 * course.phasic + 0.05 * course.alert, 5), _STEPS_PER_S
    )
    variation = (
        surge
        + by_stage([0.1, 0.03, 0.002, 0.015, 0.055], 0.6)
        + by_stage([0.03, 0.025, 0.012, 0.005, 0.03], 0.3) * (swing(30) + swing(5))
        + by_stage([0.015, 0.01, 0.007, 0.004, 0.02], 0.3) * swing(150)
        + by_stage([0.016, 0.02, 0.025, 0.026, 0.015], 0.2)
        * rng.lognormal(0, 0.6)
        * breathing(rng, n_steps, _STEPS_PER_S, by_stage([0.25, 0.17, 0.08, 0.04, 0.22], 0.2))
    )
    drift = 0.025 * swing(3000) - rng.normal(0.012, 0.01) * np.arange(n_steps) / (
        3600 * _STEPS_PER_S
    )
    beats_hz = rng.lognormal(np.log(62 / 60), 0.17) * np.exp(
        variation * rng.lognormal(0, 0.35) + drift
    )
    return beats_at(np.clip(beats_hz, 0.55, 2.6), _STEPS_PER_S)


def beats_at(beats_hz: Floats, steps_per_s: float) -> Floats:
    count = np.cumsum(beats_hz) / steps_per_s
    beat_s: Floats = np.interp(
        np.arange(1, int(count[-1])), count, np.arange(len(count)) / steps_per_s
    )
    return beat_s


def render_ecg(beat_s: Floats, n_samples: int, rate_hz: int) -> Floats:
    """An ECG whose R waves are about 1 high."""
    at = np.rint(beat_s * rate_hz).astype(int)[:, None] + np.arange(-rate_hz // 4, rate_hz * 2 // 5)
    t = at / rate_hz - beat_s[:, None]
    waves = (
        (0.1, -0.17, 0.025),
        (-0.12, -0.03, 0.01),
        (1.0, 0.0, 0.012),
        (-0.25, 0.03, 0.011),
        (0.22, 0.24, 0.045),
    )
    complexes = sum(height * bump(t, centre_s, width_s) for height, centre_s, width_s in waves)
    inside = (at >= 0) & (at < n_samples)
    return np.bincount(at[inside], np.asarray(complexes)[inside], n_samples).astype(np.float32)
