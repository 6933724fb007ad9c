"""Warnings about what the automatic choice of channels assumed."""

from collections.abc import Iterator, Mapping, Sequence

from sleeprt.base.kinds import kind_of
from sleeprt.channels.conventions import find_convention, in_plain_labels
from sleeprt.channels.labels import read_label
from sleeprt.channels.leads import Montage, is_readable
from sleeprt.sources.source import Channel


def assumptions(channels: Sequence[Channel], montage: Montage, named: Mapping[str, str]) -> Iterator[str]:
    if "eeg" not in montage or "eeg" in named:
        return
    convention, column = find_convention(channels), montage["eeg"].column
    readings = [read_label(channel) if is_readable(channel, "eeg") else None for channel in in_plain_labels(channels)]
    eeg = [at for at, reading in enumerate(readings) if reading and reading.kind == "eeg"]
    premise = convention.premise if column in convention.meanings else ""
    reading, label = readings[column], channels[column].label
    if reading and reading.site:
        if premise:
            yield (
                f"assuming that {premise}, and so that {label!r} is {convention.meanings[column]}; "
                "if not, choose with --channels eeg=LABEL"
            )
    elif len(eeg) > 1:
        taken = " and ".join(repr(lead.label) for role, lead in montage.items() if kind_of(role) == "eeg")
        offer = f"eeg={label}" if " " not in label else f'"eeg={label}"'
        yield (
            f"{premise and f'assuming that {premise}; '}the sites of its {len(eeg)} EEG channels, "
            f"{channels[eeg[0]].label!r} to {channels[eeg[-1]].label!r}, are unknown, so taking {taken}. "
            f"Name the one nearest to C4 or C3, as in --channels {offer}"
        )
