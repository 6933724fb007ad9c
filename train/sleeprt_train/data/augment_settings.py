"""A recipe's [augment] section."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Augment:
    """Zero switches each off.

    All but `crop_s` and the SDs are chances, for each run unless said.
    """

    crop_s: float = 0.0
    gain: float = 0.0  # SD of the log gain
    colour: float = (
        0.0  # SD of a smooth log frequency response; brings noise and line spectra with it
    )
    flip: float = 0.0
    blends: float = (
        0.0  # for each lead and epoch of a waveform network: it is mixed with another of its stage
    )
    tones: float = 0.0  # for each such lead: a steady line, as of aliased mains
    rescale: float = (
        0.0  # the running scale starts afresh with the run, as it does with a recording
    )
    single_channel: float = 0.0
    channel_dropout: float = 0.0
    gaps: float = 0.0
    late_start: float = 0.0  # the run's first part is cut off, as if the recording began there
    # For each epoch of a spectral network: a few seconds of loud noise, which change no stage.
    bursts: float = 0.0
    # For each such epoch: some seconds come from another of its stage, and from a neighbour.
    patchwork: float = 0.0
    pace: float = 0.0  # for a spectral network: SD of the log of a factor on all frequencies
    weak_alpha: float = 0.0  # for a spectral network: wake loses much of its alpha peak
    low_pass: float = 0.0  # a gentle or steep filter at 14 to 22 Hz on its EEG and EOG
    # For a spectral network: glitches or short dropouts, as the runtime's repair leaves them.
    repairs: float = 0.0
    stage_colour: float = 0.0  # SD of a ragged log power response, drawn for each stage of a run
    short_runs: float = 0.0  # for each batch: many runs of a few epochs, from all stages alike
