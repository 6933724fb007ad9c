"""A quick look at every channel, before a night."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.kinds import ACTIVITY, BEATS, DERIVED_ROLES, HEART_RATE, KINDS, MOTION, SignalKind, kind_of
from sleeprt.base.limits import TRACE_HZ
from sleeprt.base.stages import EPOCH_S
from sleeprt.base.verdicts import GAP, OK, Fault, Verdict
from sleeprt.channels.conventions import in_plain_labels
from sleeprt.channels.labels import read_label
from sleeprt.channels.leads import Lead, microvolts_per_unit
from sleeprt.channels.spares import spare_leads
from sleeprt.conditioning import rhythm
from sleeprt.conditioning.derived import DETECTORS, DerivedLead, heart_rate_bpm
from sleeprt.conditioning.history import QualityHistory
from sleeprt.conditioning.quality import LARGEST_VALUE, examine, mains_ratio
from sleeprt.conditioning.raw_epochs import Intake, RawEpoch, Trace
from sleeprt.conditioning.scale import band_amplitude
from sleeprt.models.loading import card_of
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.source import Source
from sleeprt.staging.model_choice import Choice

LISTEN_S = 7.5
_FEWEST_S = 2.0
_NEEDS_MINUTES = (Fault.OPEN_INPUT, Fault.FEATURELESS, Fault.PERIODIC)


@dataclass(frozen=True)
class Electrode:
    label: str
    role: str  # empty if it would take none
    is_spare: bool
    verdict: Verdict | None  # None for what is no signal to stage from
    size: float = math.nan  # the interquartile range, from 0.5 to 24 Hz; of a heart, its rate
    unit: str = ""
    mains: float = math.nan  # mains power over signal power


class _Mirrored(QualityHistory):
    """Skips the stuck-buffer check: a few seconds are mirrored to fill an epoch, so they repeat."""

    def is_stuck(self, samples: Floats) -> bool:
        return False


def first_seconds(source: Source) -> RawEpoch | None:
    """A file's first epoch, or what a live source gives in `LISTEN_S`. A slow one may need longer."""
    intake = Intake(
        source.channels, [at for at, each in enumerate(source.channels) if not each.fault], origin_s=source.origin_s
    )
    began_s = time.monotonic()
    for event in source.events(intake.groups):
        if closed := [raw for raw in intake.feed(event) if isinstance(raw, RawEpoch)]:
            return closed[0]
        if isinstance(source, LiveSource) and (spent_s := time.monotonic() - began_s) > LISTEN_S:
            has_enough = intake.timelines[0].next_s > _FEWEST_S
            if has_enough or spent_s > LISTEN_S + source.patience_s:
                break
    return intake.open_epoch()


def electrodes_of(source: Source, choice: Choice | None, raw: RawEpoch | None) -> Iterator[Electrode]:
    """One for each channel. A channel that staging would re-reference is judged after re-referencing."""
    leads: dict[int, tuple[Lead, str, bool]] = {}
    if choice:
        spares = spare_leads(source.channels, choice.montage, card_of(choice.model).conditioning, choice.named)
        leads = {lead.column: (lead, role, True) for role, others in reversed(spares.items()) for lead in others}
        leads |= {lead.column: (lead, role, False) for role, lead in choice.montage.items()}
    other_axes = {at for lead, _, _ in leads.values() if lead.kind == MOTION.name for at, _ in lead.terms[1:]}
    for column, (channel, plain) in enumerate(zip(source.channels, in_plain_labels(source.channels), strict=True)):
        if column in other_axes:
            continue
        gain = microvolts_per_unit(channel.unit)
        lead, role, is_spare = leads.get(column, (Lead(channel.label, ((column, gain or 1.0),)), "", False))
        name = kind_of(role) if role else reading.kind if (reading := read_label(plain)) else None
        found = Electrode(lead.label, role, is_spare, GAP if name else None, unit="uV" if gain else channel.unit)
        if raw is None or channel.fault:
            yield found
        elif role in DERIVED_ROLES:
            yield _derived(found, lead, raw.trace(lead)[0], raw.end_s)
        elif name in (BEATS.name, HEART_RATE.name):
            yield _derived(found, replace(lead, kind=name), raw.trace(lead)[0], raw.end_s)
        else:
            found = replace(found, verdict=None) if name in DERIVED_ROLES["motion"] else found
            yield _measured(found, raw.trace(lead), raw.end_s, KINDS.get(name or "") if found.verdict else None)


def _derived(found: Electrode, lead: Lead, samples: Floats, length_s: float) -> Electrode:
    """To fill an epoch, mirror the intervals and not the waveform, which would give false beats at the seams."""
    role = "motion" if lead.kind in DERIVED_ROLES["motion"] else "heart"
    if length_s < EPOCH_S:
        if lead.kind == ACTIVITY.name and np.isnan(samples).all():  # the next count may be half a minute away
            return replace(found, verdict=None)
        if lead.kind in DETECTORS and length_s >= _FEWEST_S:
            samples = np.where(np.abs(samples) < LARGEST_VALUE, samples, np.nan)
            trace_s = rhythm.trace_of(DETECTORS[lead.kind](samples, len(samples) / length_s))
            trace_s = trace_s[: round(length_s * TRACE_HZ)]
            first = min(int(np.isnan(trace_s).argmin()), len(trace_s) // 2)
            samples, lead = np.nan_to_num(trace_s[first:]), replace(lead, kind=BEATS.name)
        elif role == "heart":
            n_samples = max(1, round(length_s * TRACE_HZ))
            samples = samples[np.arange(n_samples) * len(samples) // n_samples]
        samples = np.pad(samples, (0, max(0, rhythm.N_SAMPLES - len(samples))), "reflect")
    verdict, row = DerivedLead(role, lead).judge(samples, remember=False)
    if length_s < EPOCH_S and verdict.fault is Fault.PACED and np.nanmax(samples) > np.nanmin(samples):
        verdict = OK  # a healthy heart can be that regular for a few beats
    rate_bpm = heart_rate_bpm(row) if role == "heart" and row is not None else None
    return replace(found, verdict=verdict, size=rate_bpm or math.nan, unit="bpm")


def _measured(found: Electrode, trace: Trace, length_s: float, kind: SignalKind | None) -> Electrode:
    samples, lost = trace
    if length_s < _FEWEST_S:
        return found
    extra = (0, max(0, round(len(samples) * (EPOCH_S / length_s - 1))))
    samples, lost = np.pad(samples, extra, "reflect"), None if lost is None else np.pad(lost, extra, "reflect")
    if kind:
        kind = replace(kind, rules=tuple(rule for rule in kind.rules if rule.fault not in _NEEDS_MINUTES))
        verdict, samples = examine(samples, lost, kind, _Mirrored(), single_epoch=True)
        found = replace(found, verdict=verdict)
    if not (np.abs(samples) < LARGEST_VALUE).all() or len(samples) < 2 * EPOCH_S:
        return found
    return replace(found, size=band_amplitude(samples), mains=mains_ratio(samples))


def can_be_staged(electrodes: list[Electrode], choice: Choice | None) -> bool:
    roles = card_of(choice.model).staging_roles if choice else ()
    return any(
        each.role in roles and each.verdict and each.verdict.usable and not each.verdict.in_doubt for each in electrodes
    )
