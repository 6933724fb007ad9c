"""A simulated night for any model, for checks that have no recording to use."""

import numpy as np

from sleeprt.sleep import Conditioning
from sleeprt_sim.body import (
    activity_counts,
    beat_intervals,
    draw_beats,
    draw_course,
    draw_hypnogram,
    simulate_signals,
    wearable_source,
)
from sleeprt_train.data.night import Scored, in_memory

_PLACES = {
    "eeg": "central",
    "eeg2": "occipital",
    "eog": "left_eye",
    "eog2": "right_eye",
    "emg": "chin",
    "ppg": "ppg",
}


def stand_in_night(
    conditioning: Conditioning, seed: int, n_epochs: int, lone_site: str | None = None
) -> Scored:
    """With `lone_site` it has the main role alone, which if it is an EEG comes from there."""
    rng = np.random.default_rng([6, seed])
    stages = draw_hypnogram(rng, 960)[:: 960 // n_epochs][:n_epochs]
    if conditioning.roles[0] == "heart":
        course = draw_course(rng, stages)
        series = {"rr_ms": beat_intervals(draw_beats(rng, course))}
        series |= {} if lone_site else {"activity_counts": activity_counts(rng, course)}
        return Scored(wearable_source(series, n_epochs), stages)
    rate_hz = 100 if conditioning.rate_hz < 80 else 200
    roles, places = (
        conditioning.roles[: 1 if lone_site else None],
        _PLACES | {"eeg": lone_site or _PLACES["eeg"]},
    )
    signals = simulate_signals(rng, stages, [places[role] for role in roles], rate_hz)
    return in_memory(dict(zip(roles, signals, strict=True)), rate_hz, stages)
