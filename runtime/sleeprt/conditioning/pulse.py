"""Does an epoch of PPG hold a pulse, and did the wearer move?"""

import math
from dataclasses import dataclass

import numpy as np

from sleeprt.base.arrays import Floats, Spectrum
from sleeprt.conditioning.filters import detrend
from sleeprt.sleep.stages import EPOCH_S

_RATE_HZ = 16
SEGMENTS = 5
SEGMENT = int(_RATE_HZ * EPOCH_S) // SEGMENTS
LAGS = slice(5, 2 * _RATE_HZ)  # 190 down to 30 beats a minute
_HZ = np.arange(SEGMENT * SEGMENTS // 2 + 1) / EPOCH_S
_SLOPE_FILTER = 1j * _HZ * np.clip((_HZ - 0.3) / 0.3, 0, 1) * np.clip((6 - _HZ) / 2, 0, 1)

# The C library is given these too.
LEAST_SIDEBANDS = 0.00025  # the lowest among 53 patients in intensive care, some paced, was 0.0003
SYMMETRIC_HARMONIC, SYMMETRIC_SIDEBANDS = 0.005, 0.008
SQUARE, SQUARE_HARMONIC = 0.9, 0.01
PERIODIC, NEARLY_PERIODIC, LEAST_CONTRAST, SKEWED, UNEVEN = 0.55, 0.4, 3.0, 0.45, 1.7
MOVING_UNEVENNESS, MOVING_PERIODICITY, MOVING_SKEWNESS = 2.0, 0.45, 0.7


@dataclass(frozen=True)
class PulseEvidence:
    periodicity: float  # median over 6 s segments of the slope's best autocorrelation
    skewness: float  # a pulse rises faster than it falls, even when the rhythm is irregular
    unevenness: float  # the loudest segment's amplitude over the quietest's
    contrast: float  # power density in the pulse band over that above it
    sidebands: float = (
        1.0  # power beside the strongest line over that in it: breathing modulates every pulse
    )
    second_harmonic: float = (
        1.0  # its power over that of the line: a pulse rises faster than it falls
    )
    squareness: float = (
        0.0  # the squared mean distance from the mean over the variance; 1 for two values
    )

    @property
    def is_too_regular(self) -> bool:
        is_symmetric = (
            self.second_harmonic < SYMMETRIC_HARMONIC and self.sidebands < SYMMETRIC_SIDEBANDS
        )
        is_square = self.squareness > SQUARE and self.second_harmonic < SQUARE_HARMONIC
        return self.sidebands < LEAST_SIDEBANDS or is_symmetric or is_square

    @property
    def has_pulse(self) -> bool:
        if self.periodicity > PERIODIC:
            return True
        # Steady, symmetric and without rhythm is noise; bursts are a wearer who moves.
        is_alive = (
            self.skewness > SKEWED or self.unevenness > UNEVEN or self.periodicity > NEARLY_PERIODIC
        )
        return self.contrast > LEAST_CONTRAST and is_alive

    @property
    def has_movement(self) -> bool:
        is_shapeless = self.periodicity < MOVING_PERIODICITY and self.skewness < MOVING_SKEWNESS
        return self.unevenness > MOVING_UNEVENNESS or is_shapeless


def pulse_evidence(samples: Floats) -> PulseEvidence:
    spectrum = np.fft.rfft(detrend(samples))
    if len(spectrum) <= 330:
        return PulseEvidence(0.0, 0.0, 1.0, 0.0)
    slopes = np.fft.irfft(spectrum[: len(_HZ)] * _SLOPE_FILTER).reshape(SEGMENTS, SEGMENT)
    parts = np.fft.rfft(slopes, SEGMENT + LAGS.stop)
    correlations = np.fft.irfft(parts * parts.conj())
    energies = correlations[:, 0] + 1e-30
    periodicity = sorted((correlations[:, LAGS].max(axis=1) / energies).tolist())[SEGMENTS // 2]
    skewness = sorted(
        ((slopes * slopes * slopes).sum(axis=1) * SEGMENT**0.5 / energies**1.5).tolist()
    )[SEGMENTS // 2]
    inside, above = (np.vdot(band, band).real for band in (spectrum[20:110], spectrum[240:330]))
    unevenness, centred = (
        (energies.max() / energies.min()) ** 0.5,
        samples - samples.sum() / len(samples),
    )
    squareness = np.abs(centred).sum() ** 2 / (len(samples) * np.vdot(centred, centred) + 1e-300)
    contrast = inside / (above + 1e-30)
    return PulseEvidence(
        periodicity, abs(skewness), unevenness, contrast, *_purity(spectrum[:490]), squareness
    )


def _purity(spectrum: Spectrum) -> tuple[float, float]:
    hann = spectrum[1:-1] - (spectrum[:-2] + spectrum[2:]) / 2
    power = [0.0, *(hann.real**2 + hann.imag**2).tolist()]
    peak = max(range(15, 240), key=power.__getitem__)

    def around(centre: int, reach: int) -> float:
        return sum(power[centre - reach : centre + reach + 1])

    line, reach = around(peak, 3) + 1e-300, min(13, int(0.45 * peak))
    hiss = (
        2 * (reach - 3) * sorted(power[240:330])[45] / math.log(2)
    )  # what white noise alone puts beside it
    sidebands = around(peak, reach) - line
    return max(sidebands - hiss, sidebands / 4) / line, around(2 * peak, 3) / line
