"""Tell jitter from loss inside one window."""

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.base.limits import JUMP_S

SHORTEST_HOLE_S = 0.03


def open_holes(
    samples: Floats, times: Floats, start_s: float, end_s: float, period_s: float
) -> tuple[Floats, Mask | None, float]:
    """Spread samples over a window, with NaN rows where some were lost. Also gives their mask, and
    the jitter.

    A sample can be stamped late, but the ones after it catch up. After a loss they never do. So a
    loss is a lasting step in the minimum of the later delays. Steps within the jitter are left as a
    slight stretch.
    """
    n_samples = len(samples)
    if n_samples < 2:
        n_rows = max(1, round((end_s - start_s) / period_s))
        return np.full((n_rows, samples.shape[1]), np.nan), np.ones(n_rows, bool), 0.0
    steps = np.diff(times)
    typical_s = float(np.median(steps))
    if (
        0.2 < typical_s / period_s < 5
        and np.mean(np.abs(steps - typical_s) < 0.01 * typical_s) > 0.8
    ):
        period_s = typical_s
    lateness = times - np.arange(n_samples) * period_s
    floor = np.minimum.accumulate(lateness[::-1])[::-1]
    jitter_s = float(np.percentile(lateness - floor, 95))
    tolerance_s = min(JUMP_S, max(2.5 * period_s, SHORTEST_HOLE_S, 1.5 * jitter_s))
    holes_s = np.diff(floor, prepend=start_s, append=end_s - n_samples * period_s)
    missing = np.where(holes_s > tolerance_s, np.rint(holes_s / period_s), 0).astype(int)
    if not missing.any():
        return samples, None, jitter_s
    rows = np.arange(n_samples) + np.cumsum(missing[:-1])
    spread = np.full((n_samples + missing.sum(), samples.shape[1]), np.nan)
    spread[rows] = samples
    lost = np.ones(len(spread), bool)
    lost[rows] = False
    return spread, lost, jitter_s
