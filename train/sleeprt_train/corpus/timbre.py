"""The broad shape of a spectrum, which tells more of the person and the amplifier than of the
stage.

A timbre is the log power density at a few frequencies, too far apart to hold a rhythm such as
alpha.
"""

from functools import lru_cache

import numpy as np

from sleeprt.base import Floats

KNOTS_HZ = np.array([0.5, 1.5, 4, 12, 25, 45])
_EDGES_HZ = np.array([0.35, 0.7, 1.2, 2, 3, 4.5, 7, 10, 14, 18, 21, 23, 28, 34, 41, 48])


def _between_knots(hz: Floats) -> Floats:
    return np.stack(
        [np.interp(np.log(hz + 1e-3), np.log(KNOTS_HZ), row) for row in np.eye(len(KNOTS_HZ))]
    )


_FIT = np.linalg.pinv(_between_knots(np.sqrt(_EDGES_HZ[:-1] * _EDGES_HZ[1:])))


def timbre_of(signals: Floats, rate_hz: float) -> Floats:
    """The last axis is time."""
    window = np.hanning(signals.shape[-1]).astype(np.float32)
    power = np.abs(np.fft.rfft((signals - signals.mean(-1, keepdims=True)) * window)) ** 2
    edges = (_EDGES_HZ * len(window) / rate_hz).astype(int)
    density = (
        np.add.reduceat(power, edges, axis=-1)[..., :-1]
        / np.diff(edges)
        * 2
        / (rate_hz * (window @ window))
    )
    timbre: Floats = np.log(density + 1e-4) @ _FIT
    return timbre


@lru_cache(maxsize=4)
def _to_bins(n_bins: int) -> Floats:
    return _between_knots(np.arange(n_bins) / 30).astype(np.float32)


def retimbred(piece: Floats, change: Floats, n_out: int) -> Floats:
    """`piece` as one epoch of `n_out` samples, whatever its length, with `change` added to its
    timbre.
    """
    line = np.linspace(piece[0], piece[-1], len(piece), dtype=np.float32)  # the FFT joins the ends
    spectrum = np.fft.rfft(piece - line)[: n_out // 2 + 1]
    spectrum *= np.exp(change.astype(np.float32) / 2 @ _to_bins(n_out // 2 + 1))[: len(spectrum)]
    spectrum[0] = 0
    return np.fft.irfft(spectrum, n_out) * (n_out / len(piece))
