"""A random sleeper's EEG, EOG, chin EMG, ECG and PPG, for a given hypnogram."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sleeprt.base import Floats, Ints
from sleeprt_sim.body.course import Course, bursts, draw_course, wander
from sleeprt_sim.body.events import brain_events, eye_and_body_events
from sleeprt_sim.body.heart import draw_beats, render_ecg
from sleeprt_sim.body.ppg import draw_movement, render_pulses
from sleeprt_sim.body.waves import bump, frequencies_hz, shaped_noise

# The background in uV^2/Hz, without rhythms and events, for W, N1, N2, N3 and REM. The shapes
# follow the median spectra of the CinC 2018 and UCD training recordings.
_KNOTS_HZ = np.array([0.5, 1, 2, 4, 7, 11, 16, 22, 30, 45, 100])
_BACKGROUND = np.log(
    [
        [32, 18, 7.5, 3.4, 2.2, 1.5, 0.90, 0.50, 0.20, 0.07, 0.01],
        [32, 20, 9.5, 4.8, 3.0, 1.8, 0.90, 0.42, 0.14, 0.04, 0.008],
        [56, 36, 18, 8.2, 4.3, 2.1, 0.75, 0.25, 0.08, 0.025, 0.006],
        [230, 150, 55, 18, 6.0, 2.2, 0.58, 0.17, 0.055, 0.02, 0.005],
        [30, 20, 10, 4.8, 2.8, 1.4, 0.70, 0.30, 0.09, 0.025, 0.005],
    ]
)


@dataclass(frozen=True)
class Site:
    """How strongly each source shows in one derivation."""

    alpha: float
    spindles: float
    slow: float
    vertex: float
    blinks: float
    gaze: float
    muscle: float


SITES = {
    "central": Site(1.0, 1.0, 1.0, 1.0, 0.12, 0.1, 1.0),
    "frontal": Site(0.6, 0.85, 1.3, 0.7, 0.4, 0.25, 1.0),
    "forehead": Site(0.35, 0.55, 1.15, 0.35, 1.1, 0.7, 2.0),
    "occipital": Site(2.6, 0.45, 0.65, 0.3, 0.04, 0.04, 1.0),
    "midline": Site(0.4, 0.75, 1.2, 0.8, 0.8, 0.3, 1.3),  # Fpz-Cz
    "parietal": Site(2.0, 0.8, 0.45, 0.45, 0.02, 0.02, 0.8),  # Pz-Oz
    "left_eye": Site(0.5, 0.4, 0.8, 0.25, 0.6, 1.3, 1.8),
    "right_eye": Site(0.5, 0.4, 0.8, 0.25, 0.6, -1.3, 1.8),
}


def simulate_signals(
    rng: np.random.Generator, stages: Ints, places: Sequence[str], rate_hz: int = 200
) -> list[Floats]:
    """One signal for each place: a key of `SITES`, `chin`, `ecg` (all in microvolts) or `ppg`."""
    course = draw_course(rng, stages)
    beat_s = draw_beats(rng, course)
    n_samples = len(course.mix) * rate_hz

    def pulse() -> Floats:
        return render_pulses(rng, beat_s, n_samples, rate_hz) + draw_movement(
            rng, n_samples, rate_hz, None, course
        )

    if set(places) == {"ppg"}:
        return [pulse() for _ in places]
    ecg = render_ecg(beat_s, n_samples, rate_hz)
    head = _Head(rng, course, rate_hz)

    def measure(place: str) -> Floats:
        if place == "ppg":
            return pulse()
        if place == "ecg":
            return (
                1000 * ecg + 12 * rng.standard_normal(n_samples, np.float32) + head.events["jolts"]
            )
        body = head.chin() if place == "chin" else head.lead(SITES[place])
        return body + ecg * np.float32(rng.normal() * rng.choice([2, 4, 14]))

    return [measure(place) for place in places]


class _Head:
    def __init__(self, rng: np.random.Generator, course: Course, rate_hz: int) -> None:
        self._rng, self._course, self._rate_hz = rng, course, rate_hz
        self._hz = frequencies_hz(rate_hz).astype(np.float32)
        self._knots = np.stack(
            [
                np.interp(np.log(self._hz + 0.01), np.log(_KNOTS_HZ), row)
                for row in np.eye(len(_KNOTS_HZ))
            ]
        )
        self.events = brain_events(rng, course, rate_hz) | eye_and_body_events(rng, course, rate_hz)
        mean = _BACKGROUND.mean(axis=0)
        self._stage_spectra = (
            mean + (_BACKGROUND - mean) * rng.lognormal(0, 0.2) + self._colour(0.35)
        )
        self._stage_spectra += rng.normal(0, 0.4) * np.clip(np.log(_KNOTS_HZ / 11), 0, 1)
        self._stage_spectra += np.stack([self._colour(0.17) for _ in range(5)])
        self._log_drift = sum(np.outer(self._swing(s), self._colour(0.17)) for s in (2, 6, 40, 400))
        self._alpha = self._draw_alpha()
        self._theta = self._rhythm([0.3, 0.9, 0.8, 0.8, 0.7], rng.uniform(4.5, 7.5), 1.2, 1.0, 0.8)
        self._theta += self._rhythm(
            [0.18, 0.1, 0.03, 0.012, 0.06], rng.uniform(16, 25), 3.5, 1.1, 0.5
        )
        tone = np.log([1.0, 0.25, 0.09, 0.07, 0.012]) * rng.uniform(0.55, 1.25) + rng.normal(
            0, 0.35, 5
        )
        twitches = bursts(rng, 0.08 * course.phasic + 0.002, 1, 1)
        self._tone = np.exp(course.mix @ tone + 0.5 * self._swing(200) + 1.3 * course.alert)
        self._tone *= np.exp(course.mix[:, 0] * (0.7 * self._swing(4) + 1.1 * self._swing(400)))
        self._restless = (course.alert + 0.3 * course.mix[:, 0]) * np.exp(
            self._swing(8) + self._swing(100)
        )
        self._tone += 25 * course.moving**2 + 0.5 * twitches**2

    def _swing(self, period_s: float) -> Floats:
        return wander(self._rng, len(self._course.mix), period_s)

    def _colour(self, spread: float) -> Floats:
        return spread * wander(self._rng, len(_KNOTS_HZ), 2.5)

    def _rhythm(
        self, peaks: list[float], centre_hz: float, width_hz: float, spread: float, waxing: float
    ) -> Floats:
        strength = (
            self._course.mix
            @ (peaks * self._rng.lognormal(0, 0.3, 5))
            * self._rng.lognormal(0, spread)
        )
        return np.outer(
            strength * np.exp(waxing * self._swing(1.5)), bump(self._hz, centre_hz, width_hz)
        )

    def _draw_alpha(self) -> Floats:
        rng = self._rng
        alpha_hz = rng.normal(9.3, 1.15)
        awake = self._rhythm([7, 0, 0, 0, 0], alpha_hz, rng.uniform(0.5, 1.3), 1.1, 0.8)
        awake *= rng.choice([0.15, 1.0], p=[0.12, 0.88])  # about one in ten makes hardly any alpha
        awake *= (1 - rng.uniform(0.5, 0.95) * self._course.alert)[:, None]
        awake += self._rhythm(
            [0.7, 0, 0, 0, 0], alpha_hz + rng.uniform(0, 3), 3, 0.9, 0.3
        )  # remains with open eyes
        harmonic: Floats = (
            awake.max(axis=1, keepdims=True)
            * rng.lognormal(-3.3, 0.6)
            * bump(self._hz, 2 * alpha_hz, 1.5)
        )
        asleep = self._rhythm(
            [0, 0.6, 0.45, 0.5, 0.3], alpha_hz - rng.uniform(0, 1.5), 1.1, 1.15, 0.9
        )
        return awake + harmonic + asleep

    def _muscle_density(self, at_rest: float) -> Floats:
        rising = (self._hz / self._rng.uniform(15, 35)) ** 2
        shape = rising / (1 + rising) / (1 + (self._hz / self._rng.uniform(50, 110)) ** 2)
        return np.outer(at_rest * self._tone * np.exp(0.3 * self._swing(300)), shape)

    def lead(self, site: Site) -> Floats:
        rng = self._rng

        def gain(typical: float, spread: float = 0.3) -> np.float32:
            return np.float32(typical * rng.lognormal(0, spread))

        spectra = (
            self._stage_spectra + self._colour(0.15) + np.log(site.slow) * (_KNOTS_HZ < 3) * 1.5
        )
        density = np.exp(
            ((self._course.mix @ spectra + self._log_drift) @ self._knots).astype(np.float32)
        )
        density += (
            gain(site.alpha) * self._alpha
            + self._theta
            + self._muscle_density(float(gain(0.2 * site.muscle, 1.3)))
        )
        density += gain(0.01, 1.2)
        if rng.random() < 0.3:  # sweat and breathing sway the baseline in any stage
            density[:, :2] += gain(60, 1.0) * np.exp(1.5 * self._swing(200))[:, None]
        density[:, :4] += np.outer(gain(25, 1.4) * self._restless, [1, 1, 0.4, 0.12])
        density += np.outer(
            gain(250, 1.2) * self._course.moving**2, 1 / (1 + self._hz**2)
        )  # a tugged electrode
        signal = shaped_noise(rng, density, self._rate_hz)
        for name in ("spindles", "slow", "vertex"):
            signal += gain(getattr(site, name), 0.2) * self.events[name]
        for name in ("blinks", "gaze"):
            signal += gain(getattr(site, name), 0.5) * self.events[name]
        signal += gain(1, 0.5) * self.events["jolts"]
        return signal

    def chin(self) -> Floats:
        rng = self._rng
        floor = rng.lognormal(np.log(0.01), 0.8) + rng.lognormal(np.log(0.15), 0.8) / (
            1 + (self._hz / 10) ** 2
        )
        density = self._muscle_density(rng.lognormal(np.log(2), 0.7)) + floor
        return shaped_noise(rng, density, self._rate_hz) + np.float32(0.3) * self.events["jolts"]
