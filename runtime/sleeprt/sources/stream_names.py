"""Infer an LSL stream's kind of signal and its device from its name, type or id."""

import re

from sleeprt.sleep.kinds import ACTIVITY, BEATS, ECG, HEART_RATE, MOTION

_WORDS = {
    BEATS.name: r"(R ?R|NN|PP|BEAT) ?INTERVALS?|RRI?|PPI|IBI",
    HEART_RATE.name: r"HR|HEART ?RATE|PULSE ?RATE|BPM",
    ACTIVITY.name: r"ACTIVITY( ?COUNTS?)?|ACTIGRAPHY",
    MOTION.name: r"ACC|ACCEL[A-Z]*",
    ECG.name: r"E[CK]G",
}
_SIGNAL_WORDS = re.compile(rf"\b({'|'.join(_WORDS.values())}|PPG|BVP|RAW|MOTION|STREAM)\b")


def _spaced(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).upper()))


def kind_named(*texts: str) -> str:
    text = " , ".join(map(_spaced, texts))
    if re.search("RESP|BREATH", text):  # `RR` also means respiratory rate
        return ""
    return next((kind for kind, words in _WORDS.items() if re.search(rf"\b({words})\b", text)), "")


def stem_of(text: str) -> str:
    """`PolarH10_RR_A1` and `PolarH10_ACC_A1` have one stem."""
    return " ".join(_SIGNAL_WORDS.sub("", _spaced(text)).split())
