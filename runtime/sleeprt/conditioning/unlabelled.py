"""Tell from its samples what a file's unlabelled signal is."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.errors import InputError
from sleeprt.channels.conventions import in_plain_labels
from sleeprt.channels.labels import may_name_a_pulse, read_label, says_nothing
from sleeprt.channels.leads import is_readable
from sleeprt.conditioning.filters import interpolate_gaps
from sleeprt.conditioning.pulse import PulseEvidence, pulse_evidence
from sleeprt.conditioning.quality import LARGEST_VALUE
from sleeprt.sleep.kinds import BEATS, DERIVED_ROLES, HEART_RATE
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.source import Block, Channel, Source
from sleeprt.timeline.grid import Timeline, Window

log = logging.getLogger(__name__)

_KINDS = ("eeg", "ppg")
_EPOCHS_LOOKED_AT = 40
_PULSE_SHARE = 0.25  # of the epochs; a sensor spends some of a recording off the skin


def identify_channels(
    source: Source, wanted: str | None, named: Mapping[str, str]
) -> list[Channel]:
    """The source's channels, with a kind on the one to stage from if no label offers one.

    `wanted` is the main role of the model that the user named, and `named` holds the roles that
    they filled.
    """
    if set(named) & {"heart", BEATS.name, HEART_RATE.name}:
        return source.channels
    if wanted in DERIVED_ROLES:
        if not any(
            may_name_a_pulse(channel) and is_readable(channel, "ppg") for channel in source.channels
        ):
            return source.channels
        with suppress(InputError):  # then it is a rate after all
            return identify_channels(source, "ppg", named)
        return source.channels
    channels, kinds = in_plain_labels(source.channels), [wanted] if wanted else _KINDS
    is_labelled = any(
        (reading := read_label(channel)) and reading.kind in kinds for channel in channels
    )
    # Among the many channels of a clinical recording, a label that we do not know is another
    # sensor's.
    is_open = not source.live and (source.ask_when_tied or len(channels) == 1)
    unknown = [
        at
        for at, channel in enumerate(channels)
        if any(is_readable(channel, kind) for kind in kinds)
        and not channel.passed_over
        and (says_nothing(channel) or ("ppg" in kinds and may_name_a_pulse(channel)))
    ]
    unknown_are_named = {channels[at].label for at in unknown} <= set(named.values())
    if is_labelled or not is_open or not unknown or set(named) & set(kinds) or unknown_are_named:
        return source.channels
    epochs = {at: _some_epochs(source, at) for at in unknown}
    if not any(epochs.values()):
        raise InputError(
            f"{source.name} has no whole 30 s epoch of samples at {channels[0].rate_hz:.5g} Hz. "
            "Check the rate, or give a longer recording."
        )
    looks = {
        at: _looks_like(channels[at], waves)
        for at in unknown
        if (waves := list(filter(_is_wave, epochs[at])))
    }
    if not looks and wanted and len(channels) == 1:
        looks = {0: ""}
    if not looks:
        return source.channels
    column, kind = _decide(source.name, channels, looks, wanted)
    return [
        replace(channel, kind=kind) if at == column else channel
        for at, channel in enumerate(source.channels)
    ]


def _decide(
    name: str, channels: Sequence[Channel], looks: Mapping[int, str], wanted: str | None
) -> tuple[int, str]:
    pulses = [at for at in looks if looks[at] == "ppg"]
    kind = wanted or ("ppg" if pulses else "eeg")
    # Only a pulse tells a signal from its neighbours. EEG looks much like any other sensor's noise.
    candidates = pulses if kind == "ppg" and pulses else list(looks)
    labels = ", ".join(repr(channels[at].label) for at in candidates)
    if len(candidates) > 1:
        roles = (
            [kind]
            if wanted or pulses
            else [k for k in _KINDS if is_readable(channels[candidates[0]], k)]
        )
        offers = " or ".join(f"--channels {role}=LABEL" for role in roles)
        raise InputError(f"Any of {labels} could be the signal. Choose with {offers}.")
    column = candidates[0]
    if looks[column] != kind and (kind == "ppg" or not wanted):
        raise InputError(
            f"{name}: {labels} {_why_refused(channels[column], looks[column], wanted)}"
        )
    if not wanted:
        found = "has a pulse" if pulses else "has no pulse"
        other = "eeg" if pulses else "ppg"
        offer = (
            f"; if it is not, use {_flag(other, channels[column])}"
            if is_readable(channels[column], other)
            else ""
        )
        log.warning("%s: %s %s, so taking it for %s%s", name, labels, found, kind.upper(), offer)
    elif kind != "ppg" and pulses:
        log.warning(
            "%s: taking %s for %s, as the model needs, although it has a pulse",
            name,
            labels,
            kind.upper(),
        )
    else:
        log.info("%s: taking %s for %s, as the model needs", name, labels, kind.upper())
    return column, kind


def _why_refused(channel: Channel, look: str, wanted: str | None) -> str:
    insist = f"If it is PPG all the same, say so with {_flag('ppg', channel)}."
    if may_name_a_pulse(channel):
        insist += f" If it is beats a minute, use {_flag(HEART_RATE.name, channel)}."
    if look == "eeg":
        return f"has no pulse, so it is no PPG. Leave out --model to stage it as EEG. {insist}"
    if wanted or not is_readable(channel, "eeg"):
        return f"has no pulse at {channel.rate_hz:.5g} Hz. Check the rate. {insist}"
    return (
        f"looks like neither EEG nor PPG at {channel.rate_hz:.5g} Hz. Check the rate, or say "
        f"which it is with {_flag('eeg', channel)} or {_flag('ppg', channel)}. For an ECG, use "
        f"{_flag('ecg', channel)}."
    )


def _flag(role: str, channel: Channel) -> str:
    pair = f"{role}={channel.label}"
    return f"--channels {pair if channel.label.replace('_', '').isalnum() else repr(pair)}"


def _some_epochs(source: Source, column: int) -> list[Floats]:
    """About `_EPOCHS_LOOKED_AT` epochs, spread over the recording."""
    timeline = Timeline(source.channels[column].rate_hz, 1)
    stride = int((source.duration_s or 0) / EPOCH_S / _EPOCHS_LOOKED_AT) + 1
    blocks = (event for event in source.events([(column,)]) if isinstance(event, Block))
    windows = (
        window
        for block in blocks
        for window in timeline.push(block.samples)
        if isinstance(window, Window)
    )
    epochs = [window.samples[:, 0] for window in windows if window.epoch % stride == 0]
    return [
        interpolate_gaps(epoch, known)
        for epoch in epochs
        if (known := np.abs(epoch) < LARGEST_VALUE).mean() > 0.5
    ]


def _is_wave(epoch: Floats) -> bool:
    """Rules out counters, which only rise, markers, which have few values, and computed values,
    which are held.
    """
    steps = np.diff(epoch)
    return bool(min(np.mean(steps > 0), np.mean(steps < 0)) > 0.04 and len(np.unique(epoch)) > 8)


def _is_clear_pulse(evidence: PulseEvidence) -> bool:
    """`has_pulse` trusts the label, and passes half of all EEG. An ECG has the rhythm too, but not
    the smoothness.
    """
    is_regular = evidence.periodicity > 0.55 and evidence.contrast > 5
    return evidence.has_pulse and (
        is_regular or (evidence.periodicity > 0.35 and evidence.contrast > 100)
    )


def _is_mostly_breathing(epoch: Floats) -> bool:
    """The harmonics of breathing reach the pulse band, where they can pass for a pulse."""
    slope_power = np.abs(np.fft.rfft(np.diff(epoch) * np.hanning(len(epoch) - 1))) ** 2
    _, slow, beats, _ = np.split(slope_power, (np.array([0.1, 0.7, 6]) * EPOCH_S).astype(int))
    return bool(beats.sum() < 0.3 * slow.sum())


def _looks_like(channel: Channel, epochs: Sequence[Floats]) -> str:
    """`ppg`, `eeg`, or nothing."""
    evidence = [pulse_evidence(epoch) for epoch in epochs]
    beats = [
        _is_clear_pulse(each) and not _is_mostly_breathing(e)
        for each, e in zip(evidence, epochs, strict=True)
    ]
    if np.mean(beats) >= _PULSE_SHARE:
        return "ppg"
    periodicity, contrast = np.median(
        [(each.periodicity, each.contrast) for each in evidence], axis=0
    )
    is_irregular_and_broad = periodicity < 0.42 and contrast < 1000
    return (
        "eeg"
        if is_irregular_and_broad and is_readable(channel, "eeg") and says_nothing(channel)
        else ""
    )
