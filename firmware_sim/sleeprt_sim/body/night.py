"""A whole simulated night, in memory, as EDF+ or as a wearable's table."""

from dataclasses import dataclass
from datetime import date, time
from pathlib import Path

import edfio
import numpy as np

from sleeprt.base import Ints, replacing
from sleeprt.sleep import EPOCH_S, STAGES
from sleeprt.sources import ArraySource, Channel
from sleeprt_sim.body.course import draw_course
from sleeprt_sim.body.heart import draw_beats
from sleeprt_sim.body.hypnogram import draw_hypnogram
from sleeprt_sim.body.sleeper import simulate_signals
from sleeprt_sim.body.wearable import (
    Series,
    activity_counts,
    as_table,
    beat_intervals,
    heart_rate,
    wearable_source,
)

_OTHER_PSG_CHANNELS = {
    "EOG E1-M2": "left_eye",
    "EOG E2-M1": "right_eye",
    "EMG Chin": "chin",
    "ECG": "ecg",
}
MONTAGES = {
    "psg": {
        "EEG C4-M1": "central",
        "EEG O2-M1": "occipital",
        "EEG F4-M1": "frontal",
        **_OTHER_PSG_CHANNELS,
    },
    "central": {"EEG C4-M1": "central"},
    "frontal": {"EEG Fpz-Cz": "frontal"},
    "forehead": {"EEG AF7": "forehead", "EEG AF8": "forehead"},
    "occipital": {"EEG O2-M1": "occipital"},
    "ppg": {"Pleth": "ppg"},
    "ecg": {"ECG": "ecg"},
}
WEARABLES = ("beats", "watch")
WATCH_EVERY_S = 5.0


@dataclass(frozen=True)
class SimulatedNight:
    source: ArraySource
    stages: Ints
    series: dict[str, Series] | None = None  # a wearable's, by their columns' titles

    def write(self, path: Path) -> Path:
        """Write the recording, and its hypnogram beside it. Returns the hypnogram's path."""
        if self.series:
            _write_table(path, self.series)
        else:
            self._write_edf(path)
        hypnogram = path.with_suffix(".hypnogram.txt")
        hypnogram.write_text("".join(f"{STAGES[stage]}\n" for stage in self.stages))
        return hypnogram

    def _write_edf(self, path: Path) -> None:
        signals = [
            edfio.EdfSignal(
                samples.astype(float),
                channel.rate_hz,
                label=channel.label,
                physical_dimension=channel.unit,
            )
            for channel, samples in zip(self.source.channels, self.source.signals, strict=True)
        ]
        recording = edfio.Recording(startdate=date(2000, 1, 1), equipment_code="simulated")
        notes = [edfio.EdfAnnotation(0, None, "Simulated night")]
        with replacing(path, sync=False) as file:
            edfio.Edf(signals, recording=recording, starttime=time(23), annotations=notes).write(
                file  # type: ignore[arg-type]
            )


def _write_table(path: Path, series: dict[str, Series]) -> None:
    """A cell is empty where its column has no value at that time."""
    lines = [",".join(("time_s", *series))]
    for time_s, values in zip(*as_table(series), strict=True):
        lines.append(
            ",".join(
                (f"{time_s:.3f}", *("" if np.isnan(value) else f"{value:.0f}" for value in values))
            )
        )
    with replacing(path, sync=False) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def _wearable_series(rng: np.random.Generator, stages: Ints, montage: str) -> dict[str, Series]:
    course = draw_course(rng, stages)
    beat_s = draw_beats(rng, course).round(3)
    times_s, counts = activity_counts(rng, course)
    activity = {
        "activity_counts": (np.append(times_s, EPOCH_S * len(stages)), np.append(counts, 0))
    }  # to the end
    if montage == "beats":
        return {"rr_ms": beat_intervals(beat_s)} | activity
    times_s, rates_bpm = heart_rate(np.append(0, beat_s), WATCH_EVERY_S, WATCH_EVERY_S)
    return {
        "heart_rate_bpm": (np.append(0, times_s), np.append(rates_bpm[0], rates_bpm))
    } | activity


def simulate_night(
    seed: int, n_epochs: int, montage: str = "psg", rate_hz: int | None = None
) -> SimulatedNight:
    rng = np.random.default_rng(seed)
    rate_hz = rate_hz or (64 if montage == "ppg" else 200)
    stages = draw_hypnogram(rng, n_epochs)
    if montage in WEARABLES:
        series = _wearable_series(rng, stages, montage)
        return SimulatedNight(wearable_source(series, n_epochs), stages, series)
    places = MONTAGES[montage]
    signals = simulate_signals(rng, stages, list(places.values()), rate_hz)
    channels = [
        Channel(label, rate_hz, "" if place == "ppg" else "uV") for label, place in places.items()
    ]
    return SimulatedNight(ArraySource("a simulated night", channels, signals), stages)
