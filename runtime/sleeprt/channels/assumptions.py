"""Warnings about what the automatic choice of channels assumed."""

from collections.abc import Iterator, Mapping, Sequence

from sleeprt.channels.advice import Advice
from sleeprt.channels.conventions import find_convention, in_plain_labels
from sleeprt.channels.labels import read_label
from sleeprt.channels.leads import Montage, is_readable
from sleeprt.sleep.kinds import kind_of
from sleeprt.sources.source import Channel


def assumptions(
    channels: Sequence[Channel], montage: Montage, named: Mapping[str, str]
) -> Iterator[Advice]:
    if "eeg" not in montage or "eeg" in named:
        return
    convention, column = find_convention(channels), montage["eeg"].column
    readings = [
        read_label(channel) if is_readable(channel, "eeg") else None
        for channel in in_plain_labels(channels)
    ]
    eeg = [at for at, reading in enumerate(readings) if reading and reading.kind == "eeg"]
    premise = convention.premise if column in convention.meanings else ""
    reading, label = readings[column], channels[column].label
    if reading and reading.site:
        if premise:
            assumed = (
                f"assuming that {premise}, and so that {label!r} is {convention.meanings[column]}"
            )
            yield Advice(f"{assumed}; if not, choose with ", [("eeg", "LABEL")])
    elif len(eeg) > 1:
        assumed = premise and f"assuming that {premise}; "
        unknown = (
            f"its {len(eeg)} EEG channels, {channels[eeg[0]].label!r} to "
            f"{channels[eeg[-1]].label!r}"
        )
        taken = " and ".join(
            repr(lead.label) for role, lead in montage.items() if kind_of(role) == "eeg"
        )
        said = f"{assumed}the sites of {unknown}, are unknown, so taking {taken}."
        yield Advice(f"{said} Name the one nearest to C4 or C3, as in ", [("eeg", label)])
