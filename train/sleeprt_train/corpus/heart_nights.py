"""Nights of beats or heart rate, with motion: real people's, as measured and as other wearables
would give them.
"""

from functools import partial
from pathlib import Path

import numpy as np

from sleeprt.base import Floats
from sleeprt.sleep import EPOCH_S, Conditioning
from sleeprt_sim.body import Series, beat_intervals, heart_rate, wearable_source
from sleeprt_train.corpus.ppg_nights import beats_of
from sleeprt_train.corpus.public import load, public_files
from sleeprt_train.data.night import Night, Scored


def measured(path: Path) -> dict[str, Series]:
    """A record's series, keyed by a table's column titles.

    Three watches give only each epoch's mean rate.
    """
    record = load(path)
    if "beat_s" in record:
        return {"rr_ms": beat_intervals(record["beat_s"])}
    onsets_s = EPOCH_S * np.arange(len(record["stage"]))
    times_s, bpm = (
        (record["time_s"], record["bpm"]) if "bpm" in record else (onsets_s, record["epoch_bpm"])
    )
    series = {
        "heart_rate_bpm": (times_s.astype(float), bpm),
        "activity_counts": (onsets_s, record["counts"]),
    }
    return {title: each for title, each in series.items() if np.isfinite(each[1]).any()}


def _as_beats(rng: np.random.Generator, beat_s: Floats) -> Series:
    """With the timing jitter of a pulse wave, and sometimes with a duty-cycled sensor's gaps."""
    times_s, lengths_ms = beat_intervals(
        np.sort(beat_s + rng.normal(0, rng.uniform(0, 0.006), len(beat_s)))
    )
    is_on = (times_s + rng.uniform(0, EPOCH_S)) % EPOCH_S < rng.choice([18, 30, 30, 30])
    return times_s[is_on], lengths_ms[is_on]


def _varied(path: Path, seed: int) -> dict[str, Series]:
    rng, series = np.random.default_rng([7, seed, *path.stem.encode()]), measured(path)
    if "rr_ms" in series or (seed % 4 == 3 and "bpm" in load(path)):
        beat_s = beats_of(rng, path, vary=True)
        if "rr_ms" in series and seed % 4 == 3:
            return {
                "heart_rate_bpm": heart_rate(beat_s, rng.choice([1, 5, 5, 30]), rng.uniform(3, 10))
            }
        series = {
            "rr_ms": _as_beats(rng, beat_s),
            **{title: series[title] for title in list(series)[1:]},
        }
    else:
        times_s, bpm = series["heart_rate_bpm"]
        usual, every = np.nanmedian(bpm), rng.choice([1, 1, 1, 1, 6]) if len(times_s) > 2000 else 1
        bpm = usual * rng.lognormal(0, 0.1) * (bpm / usual) ** rng.lognormal(0, 0.2)
        series["heart_rate_bpm"] = times_s[::every], np.rint(bpm[::every])
    if counts := series.get("activity_counts"):
        series["activity_counts"] = counts[0], counts[1] * rng.lognormal(0, 1)
    return series


def _read(path: Path, seed: int) -> Scored:
    stages = load(path)["stage"]
    return Scored(
        wearable_source(_varied(path, seed) if seed else measured(path), len(stages)), stages
    )


def wearables(conditioning: Conditioning, folder: str, variations: int) -> list[Night]:
    """The first variation of each night is the one that was measured."""
    return [
        Night(
            f"{path.stem} {seed}",
            folder,
            str(load(path)["subject"]),
            f"wearable {seed}",
            partial(_read, path, seed),
        )
        for path in public_files(f"{folder}/*.npz")
        for seed in range(variations)
    ]
