"""The waveforms that scorers look for, in microvolts, each on a track of its own."""

import numpy as np

from sleeprt.base import Floats
from sleeprt_sim.body.course import Course, wander
from sleeprt_sim.body.waves import bump, each, either_sign, scatter


def brain_events(rng: np.random.Generator, course: Course, rate_hz: int) -> dict[str, Floats]:
    def trait(median: float, spread: float) -> float:
        return median * rng.lognormal(0, spread)

    spindle_hz, spindle_uv = rng.normal(13.1, 0.75), trait(17, 0.42)
    k_complex_uv, slow_wave_uv = trait(55, 0.35), trait(38, 0.2)
    slow_wave_hz = trait(1.05, 0.15)

    def spindle(t: Floats) -> Floats:
        phase = each(rng, t, spindle_hz, 0.04) * t - 0.15 * (t - 1.5) ** 2
        return (
            each(rng, t, spindle_uv, 0.35)
            * bump(t, 1.5, each(rng, t, 0.24, 0.35))
            * np.sin(2 * np.pi * phase)
        )

    def k_complex(t: Floats) -> Floats:
        t = (t - 0.8) / each(rng, t, 1, 0.22)
        wave = (
            0.2 * bump(t, -0.25, 0.08)
            - bump(t, 0, 0.12)
            + each(rng, t, 0.6, 0.3) * bump(t, 0.42, 0.22)
        )
        return each(rng, t, k_complex_uv, 0.35) * wave

    def slow_wave(t: Floats) -> Floats:
        t = (t - 1.5) * each(rng, t, slow_wave_hz, 0.5)
        wave: Floats = each(rng, t, slow_wave_uv, 0.4) * bump(t, 0, 0.5) * np.sin(2 * np.pi * t)
        return wave

    def vertex_wave(t: Floats) -> Floats:
        t = (t - 0.4) / each(rng, t, 0.055, 0.25)
        return each(rng, t, 28, 0.4) * (t**2 - 1) * bump(t, 0, 1)

    def sawtooth(t: Floats) -> Floats:
        phase = 2 * np.pi * each(rng, t, 3, 0.2) * t
        envelope = each(rng, t, 13, 0.35) * bump(t, 2, each(rng, t, 0.55, 0.3))
        wave: Floats = envelope * (np.sin(phase) + 0.35 * np.sin(2 * phase))
        return wave

    def track(per_minute: list[float], spread: float) -> Floats:
        wave: Floats = (
            course.mix
            @ per_minute
            * trait(1, spread)
            * np.exp(0.4 * wander(rng, len(course.mix), 25))
        )
        return wave

    return {
        "spindles": scatter(rng, track([0, 0.03, 4.5, 2.0, 0.02], 0.6), rate_hz, 3, spindle),
        "slow": scatter(
            rng,
            track([0, 0.03, 1.7, 2.0, 0.02], 0.5) + 12 * course.startled,
            rate_hz,
            2.5,
            k_complex,
        )
        + scatter(rng, track([0, 0, 0.6, 27, 0], 0.15), rate_hz, 3, slow_wave),
        "vertex": scatter(rng, track([0, 1.0, 0.8, 0.2, 0.1], 0.8), rate_hz, 0.8, vertex_wave)
        + scatter(
            rng, trait(3, 0.8) * (course.phasic + 0.15 * course.mix[:, 4]), rate_hz, 4, sawtooth
        ),
    }


def eye_and_body_events(
    rng: np.random.Generator, course: Course, rate_hz: int
) -> dict[str, Floats]:
    def blink(t: Floats) -> Floats:
        width_s = each(rng, t, 0.06, 0.25)
        return each(rng, t, 110, 0.3) * np.where(
            t < 0.25, bump(t, 0.25, width_s), bump(t, 0.25, 1.8 * width_s)
        )

    def saccade(t: Floats, rise_s: float) -> Floats:
        rise = 0.5 + 0.5 * np.tanh((t - 0.3) / each(rng, t, rise_s, 0.3))
        back = 0.5 - 0.5 * np.tanh((t - 0.3 - each(rng, t, 0.8, 0.5)) / each(rng, t, 0.15, 0.7))
        wave: Floats = (
            either_sign(rng, t)
            * each(rng, t, 55, 0.55)
            * rise
            * back
            * np.exp(-t / 2)
            * (1 - t / 3)
        )
        return wave

    def roll(t: Floats) -> Floats:
        swing = np.sin(2 * np.pi * each(rng, t, 0.25, 0.3) * (t - 4))
        wave: Floats = either_sign(rng, t) * each(rng, t, 40, 0.5) * bump(t, 4, 1.2) * swing
        return wave

    def jolt(t: Floats) -> Floats:
        swing = np.sin(2 * np.pi * each(rng, t, 0.7, 0.7) * t)
        wave: Floats = (
            either_sign(rng, t)
            * each(rng, t, 45, 0.9)
            * bump(t, 1.5, each(rng, t, 0.3, 0.4))
            * swing
        )
        return wave

    def often(per_minute: Floats) -> Floats:
        return per_minute * rng.lognormal(0, 0.5)

    awake = course.mix[:, 0]
    return {
        "blinks": scatter(rng, often(16 * course.alert + 0.7 * awake), rate_hz, 0.8, blink),
        "gaze": scatter(
            rng, often(25 * course.alert + awake), rate_hz, 3, lambda t: saccade(t, 0.025)
        )
        + scatter(rng, often(38 * course.phasic), rate_hz, 3, lambda t: saccade(t, 0.06))
        + scatter(rng, often(course.mix @ [2.5, 5, 0.3, 0, 1.5]), rate_hz, 8, roll),
        "jolts": scatter(
            rng, often(50 * course.moving + 2 * course.alert + 0.05), rate_hz, 3, jolt
        ),
    }
