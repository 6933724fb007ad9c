"""What a report draws from a night's signal, if a recording of it still exists."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sleeprt.analysis.cue_phases import Landings, landings_in
from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.channels.leads import Lead, microvolts_per_unit
from sleeprt.conditioning.raw_epochs import raw_epochs
from sleeprt.conditioning.spectrum import N_ROWS, spectrum_db
from sleeprt.nights.leads_again import lead_again
from sleeprt.nights.night import Night
from sleeprt.nights.reading import opened
from sleeprt.sleep.kinds import KINDS, kind_of
from sleeprt.sources.source import Source

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Spectrogram:
    label: str
    top_hz: float
    levels_db: Floats  # (epochs, rows)


@dataclass(frozen=True)
class Drawn:
    spectrogram: Spectrogram | None
    landings: Mapping[str, Landings]  # of each rule that has a phase
    in_microvolts: bool = False
    lack: str = ""  # what is missing, and why


def drawn_from_signal(night: Night) -> Drawn:
    role = next(iter(night.leads), "")
    top_hz = KINDS[kind_of(role)].spectrogram_top_hz if role else None
    locked = [rule.name for rule in night.cue_rules if rule.phase_deg is not None]
    if not top_hz:
        return Drawn(None, {})
    cause = "the night was not kept with --record, or its file has moved."
    for recording in night.recordings:
        try:
            with opened(recording, night) as source:
                lead = lead_again(source.channels, night.electrodes[night.leads[role]])
                unit = source.channels[lead.column].unit
                landings = {name: landings_in(source, night, name) for name in locked}
                return Drawn(
                    _spectrogram(night, source, lead, top_hz),
                    landings,
                    bool(microvolts_per_unit(unit)),
                )
        except (InputError, OSError) as error:
            cause = str(error)
    lack = f"No spectrogram{', and no phases of the cues' if locked else ''}: {cause}"
    log.log(logging.WARNING if night.recordings or locked else logging.DEBUG, "%s", lack)
    return Drawn(None, {}, lack=lack)


def _spectrogram(night: Night, source: Source, lead: Lead, top_hz: float) -> Spectrogram:
    first = night.epochs[0].index
    levels_db = np.full((night.epochs[-1].index + 1 - first, N_ROWS), np.nan)
    for raw in raw_epochs(source, [lead]):
        if 0 <= raw.index - first < len(levels_db):
            levels_db[raw.index - first] = spectrum_db(raw.trace(lead)[0], top_hz)
    return Spectrogram(next(iter(night.leads.values())), top_hz, levels_db)
