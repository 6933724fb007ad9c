"""A scorer's stages: their readers, cohorts, and the summary of a night."""

from sleeprt.hypnograms.cohort import Pair, find_pairs, find_recordings
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.read import read_hypnogram
from sleeprt.hypnograms.stage_names import Coding, parse_coding

__all__ = [
    "Coding",
    "Hypnogram",
    "Pair",
    "find_pairs",
    "find_recordings",
    "parse_coding",
    "read_hypnogram",
]
