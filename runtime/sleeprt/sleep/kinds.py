"""The kinds of signal. All that depends on a kind is a column of this table."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from sleeprt.base.limits import MIN_PULSE_RATE_HZ, MIN_RATE_HZ
from sleeprt.sleep.quality_rules import BRAIN_RULES, EEG_RULES, Rule


@dataclass(frozen=True)
class SignalKind:
    name: str
    check: Literal[
        "brain", "muscle", "pulse", "rhythm", "movement", "none"
    ]  # after the checks of raw samples
    gives_stage: bool  # whether it suffices when the main role fails; a card may override this
    least_rate_hz: float = MIN_RATE_HZ
    unusable_clipped_share: float = 0.3
    unusable_mains: float = 300.0  # power at the mains frequency over power from 0.5 to 24 Hz
    rules: tuple[Rule, ...] = ()  # quality rules on the last few epochs
    jump_steps: float = (
        12.0  # a sample-to-sample step of this many times the mean step is an artefact
    )
    longest_held_s: float = 1.0  # a value held for this long is a flat line
    arousal_band_hz: tuple[float, float] = (
        24.0,
        45.0,
    )  # well above spindles; lowered at low sampling rates
    arousal_rise: float = (
        math.inf
    )  # threshold on that band's log power, above its median of the last two minutes
    is_voltage: bool = True
    size_beside_eeg: float = 1.0
    possible_uv: tuple[float, float] | None = None  # plausible limits of the interquartile range
    spectrogram_top_hz: float | None = None
    hold_range_s: tuple[float, float] | None = (
        None  # the shortest and longest hold of an irregularly timed value
    )

    @property
    def counts_time(self) -> bool:
        """The heart says so little of the stage that its models also go by the time
        since bedtime.
        """
        return self.check in ("pulse", "rhythm")


EEG = SignalKind(
    "eeg",
    "brain",
    True,
    rules=EEG_RULES,
    arousal_rise=1.0,
    possible_uv=(1.5, 1500.0),
    spectrogram_top_hz=25.0,
)
EOG = SignalKind("eog", "brain", True, rules=BRAIN_RULES)
# EMG is broad-band and spiky. It can be far smaller than the mains, which the notch removes, or
# than one ADC step.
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
# These kinds change slowly and may hold one value for long: a still accelerometer is not a fault.
_SLOW = SignalKind(
    "", "none", False, 1 / 30, unusable_mains=math.inf, longest_held_s=math.inf, is_voltage=False
)
BEATS = replace(
    _SLOW,
    name="beats",
    check="rhythm",
    gives_stage=True,
    least_rate_hz=1.0,
    hold_range_s=(3.0, 3.0),
)
HEART_RATE = replace(
    _SLOW, name="heart_rate", check="rhythm", gives_stage=True, hold_range_s=(15.0, 150.0)
)
ACTIVITY = replace(_SLOW, name="activity", check="movement", hold_range_s=(15.0, 150.0))
MOTION = replace(
    _SLOW,
    name="motion",
    check="movement",
    least_rate_hz=1.0,
    arousal_band_hz=(1.0, 12.0),
    arousal_rise=4.0,
    hold_range_s=(3.0, 15.0),
)

KINDS = {kind.name: kind for kind in (EEG, EOG, EMG, ECG, PPG, BEATS, HEART_RATE, ACTIVITY, MOTION)}
ROLES = ("eeg", "eeg2", "eog", "eog2", "emg", "ecg", "ppg", "heart", "motion")
# The roles that take no waveform. Each is filled by the first of its kinds that the source has.
DERIVED_ROLES = {
    "heart": (ECG.name, BEATS.name, PPG.name, HEART_RATE.name),
    "motion": (ACTIVITY.name, MOTION.name),
}
ROLE_NAMES = tuple(
    dict.fromkeys((*ROLES, *KINDS))
)  # a user fills a derived role by its name, or by a kind's


def kind_of(role: str) -> str:
    """The kind of signal that a model gets in a role: `eeg2` takes an `eeg`, and `heart` takes
    `beats`.
    """
    return BEATS.name if role == "heart" else role.rstrip("2")
