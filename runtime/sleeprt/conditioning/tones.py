"""Find and remove steady tones, such as mains and its harmonics, which can alias to any frequency.

A tone keeps its frequency for a whole epoch, so it fills one or two bins of the spectrum. Alpha and
spindles wax, wane and wander, which spreads them over ten bins or more.
"""

from functools import lru_cache

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.sleep.stages import EPOCH_S

BINS_PER_HZ = round(EPOCH_S)
LOWEST_TONE_HZ = (
    4  # below this lie the lines of a pulse and of breathing, by which the quality rules know them
)
SIDE_BINS = 15  # a peak is compared with half a hertz on each side
# Times the median power of its louder side; no resting alpha of the training data reaches it.
TONE_RISE = 30.0
# More at once are the harmonics of a heartbeat or a test signal, which the quality rules must see.
MOST_TONES = 6
ENVELOPE_TERMS = 5  # of the polynomial that follows a tone's slow drift in size and phase

_SIDES = np.array([np.arange(-SIDE_BINS, 0), np.arange(1, SIDE_BINS + 1)])


def searched_hz(n_samples: int, top_hz: float) -> range:
    """The bands, each one hertz wide, that are searched in an epoch of so many samples."""
    highest_bin = n_samples // 2 - SIDE_BINS
    return range(LOWEST_TONE_HZ, min(int(top_hz), highest_bin // BINS_PER_HZ))


def find_tone(power: Floats, bands_hz: range) -> int | None:
    """The bin of the tone that stands out most, if there is one."""
    if not bands_hz:
        return None
    first_bin, end_bin = bands_hz.start * BINS_PER_HZ, bands_hz.stop * BINS_PER_HZ
    bands = power[first_bin:end_bin].reshape(-1, BINS_PER_HZ)
    peaks = bands.argmax(axis=1) + np.arange(first_bin, end_bin, BINS_PER_HZ)

    # The louder side counts, so that neither a filter's edge nor the flank of an alpha peak is
    # taken for a tone.
    sides = power[peaks[:, None, None] + _SIDES]
    sides.sort()
    backgrounds = sides[:, :, SIDE_BINS // 2].max(axis=1)
    rises = power[peaks] / (backgrounds + 1e-30)
    if not 0 < np.count_nonzero(rises > TONE_RISE) <= MOST_TONES:
        return None
    return int(peaks[rises.argmax()])


def fit_tone(samples: Floats, tone_bin: int) -> Floats:
    """The waveform of the tone near this bin."""
    n_samples = len(samples)
    carrier = _unit_circle(n_samples)[np.arange(n_samples) * tone_bin % n_samples]
    polynomials = _legendre(n_samples)

    # Shift the tone down to 0 Hz. The differences are used, since they hold little of the large
    # slow waves.
    steps = np.diff(samples, prepend=samples[0])
    shifted = np.stack((steps * carrier.real, -steps * carrier.imag))

    # There it is a slow envelope, which a few polynomials fit. Then shift that back up.
    in_phase, quadrature = shifted @ polynomials.T @ polynomials
    difference_gain = 1 - np.exp(-2j * np.pi * tone_bin / n_samples)
    tone: Floats = 2 * ((in_phase + 1j * quadrature) * carrier / difference_gain).real
    return tone


@lru_cache(maxsize=16)
def _unit_circle(n_samples: int) -> np.ndarray[tuple[int], np.dtype[np.complex128]]:
    return np.exp(2j * np.pi * np.arange(n_samples) / n_samples)


@lru_cache(maxsize=16)
def _legendre(n_samples: int) -> Floats:
    """Legendre polynomials over the epoch, one in each row, scaled to unit length."""
    times = (2 * np.arange(n_samples) + 1) / n_samples - 1
    lengths = np.sqrt(n_samples / (2 * np.arange(ENVELOPE_TERMS) + 1))
    polynomials: Floats = (
        np.polynomial.legendre.legvander(times, ENVELOPE_TERMS - 1) / lengths
    ).T.copy()
    return polynomials
