"""The kinds of signal. All that depends on a kind is a column of this table."""

import math
from dataclasses import dataclass
from typing import Literal

from sleeprt.base.limits import MIN_PULSE_RATE_HZ, MIN_RATE_HZ
from sleeprt.base.quality_rules import BRAIN_RULES, EEG_RULES, Rule


@dataclass(frozen=True)
class SignalKind:
    name: str
    check: Literal["brain", "muscle", "pulse", "none"]  # of its spectrum; every kind's samples are checked
    gives_stage: bool  # beside a model's main role, where its card does not say
    least_rate_hz: float = MIN_RATE_HZ
    unusable_clipped_share: float = 0.3
    unusable_mains: float = 300.0  # power at the mains frequency over power from 0.5 to 24 Hz
    rules: tuple[Rule, ...] = ()  # on its last few epochs
    jump_steps: float = 12.0  # a change from one sample to the next, in its usual ones, that no body makes
    longest_held_s: float = 1.0  # of one value
    arousal_band_hz: tuple[float, float] = (24.0, 45.0)  # well above spindles; it reaches lower at a low rate
    arousal_rise: float = math.inf  # of the logarithm of that band's power, over its median of the last two minutes
    is_voltage: bool = True
    size_beside_eeg: float = 1.0
    possible_uv: tuple[float, float] | None = None  # of its interquartile range
    spectrogram_top_hz: float | None = None


EEG = SignalKind(
    "eeg", "brain", True, rules=EEG_RULES, arousal_rise=1.0, possible_uv=(1.5, 1500.0), spectrogram_top_hz=25.0
)
EOG = SignalKind("eog", "brain", True, rules=BRAIN_RULES)
# Muscle is broad-band noise with spikes, small beside the mains that the notch takes, and at rest under an ADC's step.
EMG = SignalKind(
    "emg",
    "muscle",
    False,
    unusable_mains=30_000.0,
    jump_steps=60.0,
    longest_held_s=math.inf,
    arousal_band_hz=(17.0, 95.0),
    arousal_rise=2.0,
    size_beside_eeg=0.25,
)
ECG = SignalKind("ecg", "none", False, jump_steps=math.inf, longest_held_s=math.inf)
# A pulse wave whose troughs touch the rail still shows every beat.
PPG = SignalKind(
    "ppg",
    "pulse",
    True,
    MIN_PULSE_RATE_HZ,
    unusable_clipped_share=0.6,
    arousal_band_hz=(5.0, 12.0),
    arousal_rise=2.5,
    is_voltage=False,
    spectrogram_top_hz=5.0,
)
# No model takes it. The fast watch sees movement in it, and a still accelerometer is sound.
MOTION = SignalKind(
    "motion",
    "none",
    False,
    10.0,
    unusable_mains=math.inf,
    longest_held_s=math.inf,
    arousal_band_hz=(1.0, 12.0),
    arousal_rise=4.0,
    is_voltage=False,
)

KINDS = {kind.name: kind for kind in (EEG, EOG, EMG, ECG, PPG)}
ROLES = ("eeg", "eeg2", "eog", "eog2", "emg", "ecg", "ppg")


def kind_of(role: str) -> str:
    """The kind of signal that fills a role: `eeg2` takes an `eeg`."""
    return role.rstrip("2")
