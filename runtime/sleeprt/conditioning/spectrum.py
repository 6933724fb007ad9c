"""An epoch's spectrum, for people to look at."""

import numpy as np

from sleeprt.base.arrays import Floats, Ints
from sleeprt.conditioning.filters import interpolate_gaps
from sleeprt.conditioning.quality import LARGEST_VALUE
from sleeprt.sleep.stages import EPOCH_S

N_ROWS = 75


def spectrum_db(samples: Floats, top_hz: float) -> Floats:
    """Power in `N_ROWS` even bands up to `top_hz`, or NaN if too much of the epoch is missing or
    flat.
    """
    known = np.abs(samples) < LARGEST_VALUE
    n_bins = round(top_hz * EPOCH_S)
    if known.mean() < 0.7 or len(samples) < 2 * n_bins or not np.ptp(samples[known]):
        return np.full(N_ROWS, np.nan)
    whole = samples if known.all() else interpolate_gaps(samples, known)
    tapered = (whole - whole.mean()) * np.hanning(len(whole)) ** 0.5 / len(whole)
    power = np.abs(np.fft.rfft(tapered)[1 : n_bins + 1]) ** 2
    levels_db: Floats = 10 * np.log10(power.reshape(N_ROWS, -1).mean(axis=1) + 1e-300)
    return levels_db


def shades(levels_db: Floats, range_db: tuple[float, float]) -> Ints:
    """From 1 to 255 across the range; 0 where nothing is known."""
    scaled = 1 + 254 * np.clip((levels_db - range_db[0]) / max(range_db[1] - range_db[0], 1), 0, 1)
    levels: Ints = np.nan_to_num(scaled).astype(np.uint8)
    return levels


def range_of(levels_db: Floats) -> tuple[float, float]:
    """The colour range.

    It leaves out the extremes, from slow waves and artefacts, so that the rhythms show.
    """
    known = levels_db[np.isfinite(levels_db)]
    low, high = np.percentile(known, [4, 96]) if len(known) else (0, 1)
    return float(low), float(high)
