"""What a report draws from a night's signal, if a recording of it still exists."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np

from sleeprt.analysis.cue_phases import Landings, landings_in
from sleeprt.analysis.report.night import Recording, StagedNight
from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.base.kinds import KINDS, kind_of
from sleeprt.base.stages import EPOCH_S
from sleeprt.channels.leads import microvolts_per_unit
from sleeprt.conditioning.raw_epochs import raw_epochs
from sleeprt.conditioning.spectrum import N_ROWS, spectrum_db
from sleeprt.outputs.run.leads_again import fingerprint_of, lead_named, with_whole_labels
from sleeprt.sources.files.opening import open_recording
from sleeprt.sources.source import Channel, Source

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


@contextmanager
def opened(recording: Recording, leads: Mapping[str, str]) -> Iterator[Source]:
    """Refuses a replayed file that is no longer the one that was staged."""

    def rank(channels: Sequence[Channel]) -> tuple[float, float]:
        """Of an XDF file's streams, only the one with the main lead will do."""
        lead_named(channels, *next(iter(leads.items())))
        return 0, 0

    with closing(open_recording(recording.path, rate_hz=recording.rate_hz, rank=rank)) as source:
        if recording.identity is None:
            source.channels = with_whole_labels(source.channels, recording.labels)
        elif not _is_the_same(source, recording.identity, leads):
            raise InputError(f"{recording.path.name} has changed since it was staged.")
        yield source


def _is_the_same(source: Source, identity: tuple[float | None, str], leads: Mapping[str, str]) -> bool:
    try:
        found = [lead_named(source.channels, role, label) for role, label in leads.items()]
    except InputError:
        return False
    return (source.duration_s, fingerprint_of(source, found)) == identity


def drawn_from_signal(night: StagedNight) -> Drawn:
    role = next(iter(night.leads), "")
    top_hz = KINDS[kind_of(role)].spectrogram_top_hz if role else None
    locked = [rule.name for rule in night.cue_rules if rule.phase_deg is not None]
    if not top_hz:
        return Drawn(None, {})
    cause = "the night was not kept with --record, or its file has moved."
    for recording in night.recordings:
        try:
            with opened(recording, night.leads) as source:
                unit = source.channels[lead_named(source.channels, role, night.leads[role]).column].unit
                landings = {name: _landings(night, source, role, name) for name in locked}
                return Drawn(_spectrogram(night, source, role, top_hz), landings, bool(microvolts_per_unit(unit)))
        except (InputError, OSError) as error:
            cause = str(error)
    lack = f"No spectrogram{', and no phases of the cues' if locked else ''}: {cause}"
    log.log(logging.WARNING if night.recordings or locked else logging.DEBUG, "%s", lack)
    return Drawn(None, {}, lack=lack)


def _spectrogram(night: StagedNight, source: Source, role: str, top_hz: float) -> Spectrogram:
    first, lead = night.epochs[0].index, lead_named(source.channels, role, night.leads[role])
    levels_db = np.full((night.epochs[-1].index + 1 - first, N_ROWS), np.nan)
    for raw in raw_epochs(source, [lead]):
        if 0 <= raw.index - first < len(levels_db):
            levels_db[raw.index - first] = spectrum_db(raw.trace(lead)[0], top_hz)
    return Spectrogram(night.leads[role], top_hz, levels_db)


def _landings(night: StagedNight, source: Source, role: str, rule: str) -> Landings:
    """Each cue is judged on the lead that timed it: the one in use in the epoch before."""
    times_s: dict[str, list[float]] = {night.leads[role]: []}
    for outcome in night.given(rule):
        verdicts = night.verdicts.get(int(outcome.cue.at_s // EPOCH_S) - 1, ())
        label = next((lead.label for lead in verdicts if lead.role == role), night.leads[role])
        times_s.setdefault(label, []).append(outcome.cue.at_s)
    each = [landings_in(source, lead_named(source.channels, role, label), own) for label, own in times_s.items()]
    return Landings.pooled(each)
