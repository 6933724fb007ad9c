"""The kinds of signal. All that depends on a kind is a column of this table."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from sleeprt.base.limits import MIN_PULSE_RATE_HZ, MIN_RATE_HZ
from sleeprt.base.quality_rules import BRAIN_RULES, EEG_RULES, Rule


@dataclass(frozen=True)
class SignalKind:
    name: str
    check: Literal["brain", "muscle", "pulse", "rhythm", "movement", "none"]  # beside those of its samples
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
    stands_s: tuple[float, float] | None = None  # the least and most that a value lasts, if it comes at any times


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
ECG = SignalKind("ecg", "none", False, jump_steps=math.inf, longest_held_s=3.0)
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
# Beside a waveform these are slow, and may keep one value for long: a still accelerometer is sound.
_SLOW = SignalKind("", "none", False, 1 / 30, unusable_mains=math.inf, longest_held_s=math.inf, is_voltage=False)
BEATS = replace(_SLOW, name="beats", check="rhythm", gives_stage=True, least_rate_hz=1.0, stands_s=(3.0, 3.0))
HEART_RATE = replace(_SLOW, name="heart_rate", check="rhythm", gives_stage=True, stands_s=(15.0, 150.0))
ACTIVITY = replace(_SLOW, name="activity", check="movement", stands_s=(15.0, 150.0))
MOTION = replace(
    _SLOW,
    name="motion",
    check="movement",
    least_rate_hz=1.0,
    arousal_band_hz=(1.0, 12.0),
    arousal_rise=4.0,
    stands_s=(3.0, 15.0),
)

KINDS = {kind.name: kind for kind in (EEG, EOG, EMG, ECG, PPG, BEATS, HEART_RATE, ACTIVITY, MOTION)}
ROLES = ("eeg", "eeg2", "eog", "eog2", "emg", "ecg", "ppg", "heart", "motion")
# The roles that take no waveform. Any of these kinds can fill each, and the first that is there does.
DERIVED_ROLES = {"heart": (ECG.name, BEATS.name, PPG.name, HEART_RATE.name), "motion": (ACTIVITY.name, MOTION.name)}
ROLE_NAMES = tuple(dict.fromkeys((*ROLES, *KINDS)))  # a user fills a derived role by its name, or by a kind's


def kind_of(role: str) -> str:
    """The kind of signal that a model gets in a role: `eeg2` takes an `eeg`, and `heart` takes `beats`."""
    return BEATS.name if role == "heart" else role.rstrip("2")
