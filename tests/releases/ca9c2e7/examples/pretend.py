"""Stands in for a device driver in the examples. The simulator's modules are not public API."""

from collections.abc import Iterator

from numpy.typing import ArrayLike

from sleeprt_sim.night import simulate_night

RATE_HZ = 200


def read_amplifier(minutes: int, sleeper: int = 1) -> Iterator[ArrayLike]:
    """Half a second of one simulated EEG channel at a time, as (n_samples, n_channels)."""
    night = simulate_night(sleeper, 2 * minutes, "central", RATE_HZ)
    yield from night.source.signals[0].reshape(-1, RATE_HZ // 2, 1)
