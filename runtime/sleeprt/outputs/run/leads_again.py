"""Find a night's leads again: in its recording, or in the file that it replayed."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from sleeprt.base.card import Band, Conditioning
from sleeprt.channels.leads import Lead
from sleeprt.channels.montage import choose_montage
from sleeprt.conditioning.raw_epochs import columns_of
from sleeprt.outputs.run.edf_writer import header_field
from sleeprt.sources.source import Block, Channel, Source, group_by_rate

_LABEL_BYTES = 16


def fingerprint_of(source: Source, leads: Iterable[Lead]) -> str:
    """A hash of a file's first samples."""
    groups = group_by_rate(source.channels, columns_of(leads))
    blocks = (event.samples for event in source.events(groups) if isinstance(event, Block))
    opening = np.ascontiguousarray(next(blocks, np.zeros(0))[:600], float)
    return hashlib.sha256(opening.tobytes()).hexdigest()[:16]


def lead_named(channels: Sequence[Channel], role: str, label: str) -> Lead:
    return choose_montage(channels, Conditioning((Band(role),), 1920), {role: label.replace(" minus ", "-")})[role]


def with_whole_labels(recorded: Sequence[Channel], labels: Iterable[str]) -> list[Channel]:
    """Restore `labels` that EDF cut to 16 ASCII characters. Labels that became equal are matched by order."""
    wholes, places = defaultdict(list), defaultdict(list)
    for label in labels:
        wholes[header_field(label, _LABEL_BYTES).decode().strip()].append(label)
    for at, channel in enumerate(recorded):
        places[channel.label if channel.label in wholes else channel.label.rpartition("#")[0]].append(at)
    named = {
        at: label
        for short, found in places.items()
        if len(found) == len(wholes[short])
        for at, label in zip(found, wholes[short], strict=True)
    }
    return [replace(channel, label=named.get(at, channel.label)) for at, channel in enumerate(recorded)]
