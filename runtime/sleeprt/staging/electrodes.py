"""A quick look at every channel, before a night."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.card import Band
from sleeprt.base.kinds import KINDS, SignalKind, kind_of
from sleeprt.base.stages import EPOCH_S
from sleeprt.base.verdicts import GAP, Fault, Verdict
from sleeprt.channels.conventions import in_plain_labels
from sleeprt.channels.labels import read_label
from sleeprt.channels.montage import Lead, microvolts_per_unit
from sleeprt.channels.spares import spare_leads
from sleeprt.conditioning.filters import causal_filter
from sleeprt.conditioning.history import QualityHistory
from sleeprt.conditioning.quality import LARGEST_VALUE, examine, mains_ratio
from sleeprt.conditioning.raw_epochs import Intake, RawEpoch, Trace
from sleeprt.conditioning.scale import sizes_of
from sleeprt.models.loading import card_of
from sleeprt.sources.source import Source
from sleeprt.staging.model_choice import Choice

LISTEN_S = 7.5
_NEEDS_MINUTES = (Fault.OPEN_INPUT, Fault.FEATURELESS, Fault.PERIODIC)


@dataclass(frozen=True)
class Electrode:
    label: str
    role: str  # empty if it would take none
    is_spare: bool
    verdict: Verdict | None  # None for what is no signal to stage from
    size: float = math.nan  # the interquartile range, from 0.5 to 24 Hz
    unit: str = ""
    mains: float = math.nan  # its power over the signal's


class _Mirrored(QualityHistory):
    """A few seconds are mirrored to fill an epoch, so they do repeat."""

    def is_stuck(self, samples: Floats) -> bool:
        return False


def first_seconds(source: Source) -> RawEpoch | None:
    """A file's first epoch, or what a live source gives in `LISTEN_S`."""
    intake = Intake(
        source.channels, [at for at, each in enumerate(source.channels) if not each.fault], origin_s=source.origin_s
    )
    deadline_s = time.monotonic() + LISTEN_S
    for event in source.events(intake.groups):
        if closed := [raw for raw in intake.feed(event) if isinstance(raw, RawEpoch)]:
            return closed[0]
        if source.live and time.monotonic() > deadline_s:
            break
    return intake.open_epoch()


def electrodes_of(source: Source, choice: Choice | None, raw: RawEpoch | None) -> Iterator[Electrode]:
    """One for each channel. A channel that would be staged against a reference is judged so."""
    leads: dict[int, tuple[Lead, str, bool]] = {}
    if choice:
        spares = spare_leads(source.channels, choice.montage, card_of(choice.model).conditioning, choice.named)
        leads = {lead.column: (lead, role, True) for role, others in reversed(spares.items()) for lead in others}
        leads |= {lead.column: (lead, role, False) for role, lead in choice.montage.items()}
    for column, (channel, plain) in enumerate(zip(source.channels, in_plain_labels(source.channels), strict=True)):
        gain = microvolts_per_unit(channel.unit)
        lead, role, is_spare = leads.get(column, (Lead(channel.label, ((column, gain or 1.0),)), "", False))
        name = kind_of(role) if role else reading.kind if (reading := read_label(plain)) else None
        found = Electrode(lead.label, role, is_spare, GAP if name else None, unit="uV" if gain else channel.unit)
        has_samples = raw is not None and not channel.fault
        yield _measured(found, raw.trace(lead), raw.end_s, KINDS.get(name or "")) if raw and has_samples else found


def _measured(found: Electrode, trace: Trace, length_s: float, kind: SignalKind | None) -> Electrode:
    samples, lost = trace
    if length_s < 2:
        return found
    extra = (0, max(0, round(len(samples) * (EPOCH_S / length_s - 1))))
    samples, lost = np.pad(samples, extra, "reflect"), None if lost is None else np.pad(lost, extra, "reflect")
    if kind:
        kind = replace(kind, rules=tuple(rule for rule in kind.rules if rule.fault not in _NEEDS_MINUTES))
        verdict, samples = examine(samples, lost, kind, _Mirrored(), single_epoch=True)
        found = replace(found, verdict=verdict)
    if not (np.abs(samples) < LARGEST_VALUE).all() or len(samples) < 2 * EPOCH_S:
        return found
    size = sizes_of(causal_filter(None, samples, Band("", 0.5, 24), 1440))[0]
    return replace(found, size=size, mains=mains_ratio(samples))


def can_be_staged(electrodes: list[Electrode], choice: Choice | None) -> bool:
    roles = card_of(choice.model).staging_roles if choice else ()
    return any(
        each.role in roles and each.verdict and each.verdict.usable and not each.verdict.in_doubt for each in electrodes
    )
