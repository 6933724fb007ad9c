"""Offline analysis of staged nights: metrics, evaluation and reports."""

from sleeprt.analysis.metrics import cohen_kappa, confusion_matrix
from sleeprt.analysis.paired import compare_models
from sleeprt.analysis.replays import Replay, figures_of, replay_nights
from sleeprt.analysis.scored_night import ScoredNight, night_digest, scored_nights, without_far_wake

__all__ = [
    "Replay",
    "ScoredNight",
    "cohen_kappa",
    "compare_models",
    "confusion_matrix",
    "figures_of",
    "night_digest",
    "replay_nights",
    "scored_nights",
    "without_far_wake",
]
