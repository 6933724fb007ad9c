"""The field's terms, which every step shares: stages, kinds of signal, results and the card."""

from sleeprt.sleep.card import METADATA_KEY, REM_RULES, Band, Card, Conditioning, check_format
from sleeprt.sleep.kinds import KINDS, kind_of
from sleeprt.sleep.results import Epoch
from sleeprt.sleep.sleeps import NightClock
from sleeprt.sleep.stages import (
    EPOCH_S,
    N1,
    N2,
    N3,
    REM,
    STAGES,
    STAGES_OF_LABEL,
    UNSCORED,
    W,
    class_count,
    merge_probabilities,
    merge_stages,
)

__all__ = [
    "EPOCH_S",
    "KINDS",
    "METADATA_KEY",
    "N1",
    "N2",
    "N3",
    "REM",
    "REM_RULES",
    "STAGES",
    "STAGES_OF_LABEL",
    "UNSCORED",
    "Band",
    "Card",
    "Conditioning",
    "Epoch",
    "NightClock",
    "W",
    "check_format",
    "class_count",
    "kind_of",
    "merge_probabilities",
    "merge_stages",
]
