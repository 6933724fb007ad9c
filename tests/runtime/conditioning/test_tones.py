import numpy as np
import pytest

from sleeprt.conditioning.history import QualityHistory
from sleeprt.conditioning.quality import examine
from sleeprt.sleep.kinds import EEG
from support import agreement, staged

TIMES_S = np.arange(3840) / 128


def cleaned(samples):
    return examine(samples, None, EEG, QualityHistory()).samples


@pytest.mark.parametrize("tones_hz", [[5.01], [8], [16.7], [28.02], [8, 22, 28]])
def test_steady_tones_are_removed_and_little_else(eeg, tones_hz):
    epoch = eeg[-3840:]
    tones = sum(np.sin(2 * np.pi * hz * TIMES_S + hz) for hz in tones_hz)
    assert np.std(cleaned(epoch + 2 * epoch.std() * tones) - epoch) < 0.12 * epoch.std()


def test_alpha_and_spindles_stay(eeg):
    for epoch in eeg.reshape(-1, 3840):
        spindles = np.sin(2 * np.pi * 13 * TIMES_S) * (np.sin(TIMES_S**1.3) > 0.8)
        spectra = [np.fft.rfft(each)[8 * 30 : 16 * 30] for each in (epoch, cleaned(epoch))]
        assert np.linalg.norm(spectra[1]) > 0.99 * np.linalg.norm(spectra[0])
        assert (
            np.std(cleaned(epoch + epoch.std() * spindles) - epoch)
            > 0.8 * epoch.std() * spindles.std()
        )


@pytest.mark.parametrize(("size", "quality"), [(0.5, "ok"), (8, "degraded")])
def test_a_night_under_a_tone_keeps_its_stages(eeg, size, quality):
    results = staged(eeg + size * eeg.std() * np.sin(2 * np.pi * 16.7 * np.arange(len(eeg)) / 128))
    assert agreement(results, staged(eeg)) >= 0.96
    assert np.mean([epoch.quality == quality for epoch in results]) > 0.7
