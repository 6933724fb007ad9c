"""Building blocks of simulated signals: shaped noise, and events placed in time."""

from collections.abc import Callable

import numpy as np

from sleeprt.base import Floats


def frequencies_hz(rate_hz: int) -> Floats:
    return np.arange(rate_hz + 1) / 2


def shaped_noise(rng: np.random.Generator, density: Floats, rate_hz: int) -> Floats:
    """Noise whose power density, given as (seconds, `frequencies_hz`), changes every second."""
    amplitude = np.sqrt(
        np.concatenate((density, density[-1:])).astype(np.float32) * (rate_hz**2 / 2)
    )
    draws = rng.standard_normal((len(amplitude), 2 * amplitude.shape[1]), np.float32).view(
        np.complex64
    )
    frames = np.fft.irfft(draws * amplitude)
    frames *= np.sin(np.pi * (np.arange(2 * rate_hz) + 0.5) / (2 * rate_hz))
    noise: Floats = (frames[:-1, rate_hz:] + frames[1:, :rate_hz]).ravel()
    return noise


def scatter(
    rng: np.random.Generator,
    per_minute: Floats,
    rate_hz: int,
    length_s: float,
    shape: Callable[[Floats], Floats],
) -> Floats:
    """Random events. `shape` turns (n_events, n_samples) times since each onset into waveforms."""
    seconds = np.repeat(np.arange(len(per_minute)), rng.poisson(np.maximum(per_minute, 0) / 60))
    onsets = seconds * rate_hz + rng.integers(0, rate_hz, len(seconds))
    n_samples = int(length_s * rate_hz)
    times_s = np.broadcast_to(
        np.arange(n_samples, dtype=np.float32) / rate_hz, (len(onsets), n_samples)
    )
    track = np.zeros((len(per_minute) + 1) * rate_hz + n_samples, np.float32)
    for onset, wave in zip(onsets, shape(times_s), strict=True):
        track[onset : onset + n_samples] += wave
    lead = n_samples // 4  # about centred on the second that drew it
    return track[lead : lead + len(per_minute) * rate_hz]


def bump(at: Floats, centre: Floats | float, width: Floats | float) -> Floats:
    bell: Floats = np.exp(-0.5 * np.minimum(((at - centre) / width) ** 2, 60))
    return bell


def each(rng: np.random.Generator, times_s: Floats, median: float, spread: float) -> Floats:
    """One log-normal draw for each event."""
    return (median * rng.lognormal(0, spread, (len(times_s), 1))).astype(np.float32)


def either_sign(rng: np.random.Generator, times_s: Floats) -> Floats:
    signs: Floats = rng.choice(np.array([-1, 1], np.float32), (len(times_s), 1))
    return signs
