"""Put a wave with uneven times on an even grid. Gaps stay gaps."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from sleeprt.base.arrays import Floats, Ints

_BREAK = 12  # a step this many times the usual one is a gap, or a change of clock
_LONGEST_BURST = 400  # rows
_PIECE_ROWS = 1 << 18


def pieces_of(n_rows: int) -> Iterator[slice]:
    """Long arrays are worked on a piece at a time, so that no copy of a whole one is made."""
    for first in range(0, n_rows, _PIECE_ROWS):
        yield slice(first, min(first + _PIECE_ROWS, n_rows))


def _breaks(steps: Floats) -> Ints:
    early = steps[:_PIECE_ROWS]
    limit = _BREAK * np.percentile(early[early > 0], 75) if (early > 0).any() else 0
    breaks = np.flatnonzero((steps > limit) | (steps < -limit))
    # Frequent long steps come from rows that are stamped in bursts, and are no gaps.
    in_breaks = steps[breaks].sum()
    are_long_bursts = len(breaks) > len(steps) / _LONGEST_BURST + 20
    are_long_bursts &= steps.sum() - in_breaks < 0.2 * in_breaks
    if are_long_bursts or len(breaks) > 0.01 * len(steps) + 20:
        lengths = np.abs(steps[breaks])
        breaks = breaks[lengths > 3 * np.median(lengths)]
    return breaks


def mean_rate_hz(times_s: Floats) -> float:
    """Rows a second, gaps aside."""
    return _rate_and_breaks(times_s)[0]


def _rate_and_breaks(times_s: Floats) -> tuple[float, Ints]:
    steps_s = np.diff(times_s)
    breaks = _breaks(steps_s)
    steps_s[breaks] = 0
    span_s = float(steps_s.sum())
    return (len(steps_s) - len(breaks)) / span_s if span_s > 0 else 0.0, breaks


def resample(times_s: Floats, signals: list[Floats]) -> tuple[float, Floats | None]:
    """The rate, and stamps if there are gaps.

    `times_s` start at 0, and both lists are overwritten.
    """
    rate_hz, breaks = _rate_and_breaks(times_s)
    if rate_hz <= 0:
        return 1e-9, None
    if round(rate_hz) and _is_even(times_s, round(rate_hz)):
        return float(round(rate_hz)), None

    runs = [slice(*edges) for edges in pairwise([0, *(breaks + 1).tolist(), len(times_s)])]
    for run in runs:
        _dejitter(times_s[run], rate_hz)
    sizes = [round((times_s[run][-1] - times_s[run][0]) * rate_hz) + 1 for run in runs]

    def grid() -> Iterator[tuple[slice, Floats]]:
        """Each piece of the even grid, with the rows around it."""
        for run, size in zip(runs, sizes, strict=True):
            for piece in pieces_of(size):
                stamps = times_s[run.start] + np.arange(piece.start, piece.stop) / rate_hz
                first, end = run.start + times_s[run].searchsorted(stamps[[0, -1]], "right")
                yield slice(first - 1, min(end + 1, run.stop)), stamps

    for at, signal in enumerate(signals):
        parts = (np.interp(stamps, times_s[rows], signal[rows]) for rows, stamps in grid())
        signals[at] = np.concatenate([part.astype(signal.dtype) for part in parts])
    if len(runs) == 1:
        return rate_hz, None
    return rate_hz, np.concatenate([stamps for _, stamps in grid()])


def _is_even(times_s: Floats, rate_hz: int) -> bool:
    """But for rounding in print."""
    for rows in pieces_of(len(times_s)):
        even_s = np.arange(rows.start, rows.stop) / rate_hz
        if np.abs(times_s[rows] - even_s).max() >= 0.6 / rate_hz:
            return False
    return True


def _dejitter(times_s: Floats, rate_hz: float) -> None:
    """Stamps that repeat or step back come from a coarse or a late clock: only their
    trend is true.
    """
    early_steps_s = np.diff(times_s[:_PIECE_ROWS])
    if len(early_steps_s) and np.mean(early_steps_s <= 0.05 / rate_hz) >= 0.05:
        for rows in pieces_of(len(times_s)):
            times_s[rows] = _trend_s(times_s[rows], rate_hz)
    np.maximum.accumulate(times_s, out=times_s)


def _trend_s(times_s: Floats, rate_hz: float) -> Floats:
    """An even clock, moved by the mean lateness within 2 s on either side."""
    even_s = np.arange(len(times_s)) / rate_hz
    width = min(round(2 * rate_hz), len(times_s) - 1)
    sums_s = np.cumsum(np.pad(times_s - even_s, (width + 1, width), mode="reflect"))
    trend_s: Floats = even_s + (sums_s[2 * width + 1 :] - sums_s[: len(times_s)]) / (2 * width + 1)
    return trend_s
