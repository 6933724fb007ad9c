"""Step 4: a verdict on each channel's quality, then filters and scale, in NumPy alone."""

from sleeprt.conditioning.ecg import find_beats
from sleeprt.conditioning.filters import causal_response, resample, zero_phase_filter
from sleeprt.conditioning.firmware import (
    CORTEX_M4F,
    FAULT_TEXTS,
    LIBRARY_FILE,
    LIBRARY_FORMAT,
    firmware_figures,
    firmware_samples,
    heart_figures,
    is_lost,
    source_of_inputs,
)
from sleeprt.conditioning.pulse import pulse_evidence
from sleeprt.conditioning.recordings import condition_source
from sleeprt.conditioning.unlabelled import identify_channels

__all__ = [
    "CORTEX_M4F",
    "FAULT_TEXTS",
    "LIBRARY_FILE",
    "LIBRARY_FORMAT",
    "causal_response",
    "condition_source",
    "find_beats",
    "firmware_figures",
    "firmware_samples",
    "heart_figures",
    "identify_channels",
    "is_lost",
    "pulse_evidence",
    "resample",
    "source_of_inputs",
    "zero_phase_filter",
]
