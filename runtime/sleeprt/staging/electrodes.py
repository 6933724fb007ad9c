"""A quick look at every channel, before a night."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.limits import TRACE_HZ
from sleeprt.channels.conventions import in_plain_labels
from sleeprt.channels.labels import read_label
from sleeprt.channels.leads import Lead, microvolts_per_unit
from sleeprt.channels.spares import spare_leads
from sleeprt.conditioning import rhythm
from sleeprt.conditioning.derived import DETECTORS, DerivedLead, DerivedState, heart_rate_bpm
from sleeprt.conditioning.history import QualityHistory
from sleeprt.conditioning.quality import LARGEST_VALUE, examine, mains_ratio
from sleeprt.conditioning.raw_epochs import EpochCutter, RawEpoch, Trace
from sleeprt.conditioning.scale import band_amplitude
from sleeprt.models.loading import card_of
from sleeprt.sleep.kinds import (
    ACTIVITY,
    BEATS,
    DERIVED_ROLES,
    HEART_RATE,
    KINDS,
    MOTION,
    SignalKind,
    kind_of,
)
from sleeprt.sleep.quality_rules import Rule
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sleep.verdicts import GAP, OK, Fault, Verdict
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.source import Source
from sleeprt.staging.model_choice import Choice

log = logging.getLogger(__name__)

LISTEN_S = 7.5
_EPOCHS_TO_TELL = 3  # an open input from plain EEG
# 7.5 s of an open input stay under all of these 99 times in 100, and so does about a sixth of real
# EEG.
_PLAIN_IN_SECONDS = {
    "level_variation": 0.36,
    "kurtosis": 1.22,
    "colour_variation": 0.46,
    "spectral_bump": 3.5,
}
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


def listen(source: Source, choice: Choice | None) -> tuple[list[Electrode], bool]:
    """Each channel's verdict, and whether any samples came.

    A lead that may be an open input is heard for longer.
    """
    electrodes = list(_electrodes_of(source, choice, []))
    has_samples = False
    for raws in _heard(source):
        electrodes, has_samples = list(_electrodes_of(source, choice, raws)), True
        unproven = [each.label for each in electrodes if each.role and _is_unproven(each)]
        if not unproven or can_be_staged(electrodes, choice):
            break
        if source.live and raws[-1].interim:
            log.info("%s may be an open input; listening for up to 90 s in all", unproven[0])
    return electrodes, has_samples


def _is_unproven(electrode: Electrode) -> bool:
    return electrode.verdict is not None and electrode.verdict.fault is Fault.UNPROVEN


def _heard(source: Source) -> Iterator[list[RawEpoch]]:
    """All that has come so far: after `LISTEN_S` of a live source, and then as each of the first
    epochs ends.
    """
    columns = [at for at, each in enumerate(source.channels) if not each.fault]
    cutter = EpochCutter(source.channels, columns, origin_s=source.origin_s)
    began_s = time.monotonic()
    whole: list[RawEpoch] = []
    is_first_due = isinstance(source, LiveSource)
    for event in source.events(cutter.groups):
        for raw in cutter.feed(event):
            if isinstance(raw, RawEpoch):
                whole, is_first_due = [*whole, raw], False
                yield whole
                if len(whole) == _EPOCHS_TO_TELL:
                    return
        if not (is_first_due and isinstance(source, LiveSource)):
            continue
        late_s = time.monotonic() - began_s - LISTEN_S
        has_enough = cutter.timelines[0].next_s > _FEWEST_S
        if late_s > source.patience_s or (
            late_s > 0 and has_enough
        ):  # a slow device may need longer
            is_first_due = False
            if (so_far := cutter.open_epoch()) is None:
                return
            yield [so_far]
    if not whole and (so_far := cutter.open_epoch()):
        yield [so_far]


def _electrodes_of(
    source: Source, choice: Choice | None, raws: Sequence[RawEpoch]
) -> Iterator[Electrode]:
    """One for each channel.

    A channel that staging would re-reference is judged after re-referencing.
    """
    raw = raws[-1] if raws else None
    leads: dict[int, tuple[Lead, str, bool]] = {}
    if choice:
        spares = spare_leads(
            source.channels, choice.montage, card_of(choice.model).conditioning, choice.named
        )
        leads = {
            lead.column: (lead, role, True)
            for role, others in reversed(spares.items())
            for lead in others
        }
        leads |= {lead.column: (lead, role, False) for role, lead in choice.montage.items()}
    other_axes = {
        at for lead, _, _ in leads.values() if lead.kind == MOTION.name for at, _ in lead.terms[1:]
    }
    for column, (channel, plain) in enumerate(
        zip(source.channels, in_plain_labels(source.channels), strict=True)
    ):
        if column in other_axes:
            continue
        gain = microvolts_per_unit(channel.unit)
        lead, role, is_spare = leads.get(
            column, (Lead(channel.label, ((column, gain or 1.0),)), "", False)
        )
        name = kind_of(role) if role else reading.kind if (reading := read_label(plain)) else None
        found = Electrode(
            lead.label, role, is_spare, GAP if name else None, unit="uV" if gain else channel.unit
        )
        if raw is None or channel.fault:
            yield found
        elif role in DERIVED_ROLES:
            yield _derived(found, lead, raw.trace(lead)[0], raw.end_s)
        elif name in (BEATS.name, HEART_RATE.name):
            yield _derived(found, replace(lead, kind=name), raw.trace(lead)[0], raw.end_s)
        else:
            found = replace(found, verdict=None) if name in DERIVED_ROLES["motion"] else found
            traces = [each.trace(lead) for each in raws]
            kind = KINDS.get(name or "") if found.verdict else None
            yield _measured(found, traces, min(raw.end_s, EPOCH_S), kind)


def _derived(found: Electrode, lead: Lead, samples: Floats, length_s: float) -> Electrode:
    """To fill an epoch, mirror the intervals and not the waveform, which would give false beats at
    the seams.
    """
    role = "motion" if lead.kind in DERIVED_ROLES["motion"] else "heart"
    if length_s < EPOCH_S:
        if (
            lead.kind == ACTIVITY.name and np.isnan(samples).all()
        ):  # the next count may be half a minute away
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
    verdict, row = DerivedLead(role, lead, DerivedState()).judge(samples)
    if (
        length_s < EPOCH_S
        and verdict.fault is Fault.PACED
        and np.nanmax(samples) > np.nanmin(samples)
    ):
        verdict = OK  # a healthy heart can be that regular for a few beats
    rate_bpm = heart_rate_bpm(row) if role == "heart" and row is not None else None
    return replace(found, verdict=verdict, size=rate_bpm or math.nan, unit="bpm")


def _measured(
    found: Electrode, traces: Sequence[Trace], length_s: float, kind: SignalKind | None
) -> Electrode:
    samples, lost = traces[-1]
    if length_s < _FEWEST_S:
        return found
    extra = (0, max(0, round(len(samples) * (EPOCH_S / length_s - 1))))
    samples, lost = (
        np.pad(samples, extra, "reflect"),
        None if lost is None else np.pad(lost, extra, "reflect"),
    )
    if kind:
        history = _Mirrored()
        for earlier in traces[:-1]:
            examine(*earlier, kind, history)
        if len(traces) < _EPOCHS_TO_TELL:
            kind = replace(kind, rules=_early_rules(kind, is_whole_epoch=length_s >= EPOCH_S))
        verdict, samples = examine(samples, lost, kind, history, single_epoch=True)
        found = replace(found, verdict=verdict)
    if not (np.abs(samples) < LARGEST_VALUE).all() or len(samples) < 2 * EPOCH_S:
        return found
    return replace(found, size=band_amplitude(samples), mains=mains_ratio(samples))


def _early_rules(kind: SignalKind, *, is_whole_epoch: bool) -> tuple[Rule, ...]:
    """The rules that so little signal can decide.

    What they leave as plain as an open input is unproven.
    """
    rules = []
    for rule in kind.rules:
        if rule.fault is Fault.UNPROVEN:
            limits = {name: limit for name, limit in rule.below.items() if name != "n_epochs"}
            rules.append(replace(rule, below=limits if is_whole_epoch else _PLAIN_IN_SECONDS))
        elif rule.fault not in _NEEDS_MINUTES:
            rules.append(rule)
    return tuple(rules)


def can_be_staged(electrodes: list[Electrode], choice: Choice | None) -> bool:
    roles = card_of(choice.model).staging_roles if choice else ()
    return any(
        each.role in roles and each.verdict and each.verdict.usable and not each.verdict.in_doubt
        for each in electrodes
    )
