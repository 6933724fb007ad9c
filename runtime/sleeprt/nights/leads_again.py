"""Find a night's leads again: in its recording, or in the file that it replayed."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from sleeprt.base.errors import InputError
from sleeprt.channels.leads import Lead, derived_lead, find_channel, lead_of
from sleeprt.conditioning.raw_epochs import columns_of
from sleeprt.nights.edf_writer import header_field
from sleeprt.sleep.kinds import ACTIVITY, MOTION
from sleeprt.sources.source import Block, Channel, Source, group_by_rate
from sleeprt.staging.events import Setup

_LABEL_BYTES = 16


def fingerprint_of(source: Source, leads: Iterable[Lead]) -> str:
    """A hash of a file's first samples."""
    groups = group_by_rate(source.channels, columns_of(leads))
    blocks = (event.samples for event in source.events(groups) if isinstance(event, Block))
    opening = np.ascontiguousarray(next(blocks, np.zeros(0))[:600], float)
    return hashlib.sha256(opening.tobytes()).hexdigest()[:16]


def electrodes_in(setup: Setup) -> dict[str, list[str]]:
    """The labels of each lead's channels, by the lead's own. Spares are among them."""
    leads = [
        *setup.montage.values(),
        *(lead for spares in setup.spares.values() for lead in spares),
    ]
    return {
        lead.label: [setup.channels[column].label for column, _ in lead.terms] for lead in leads
    }


def lead_again(channels: Sequence[Channel], electrodes: Sequence[str]) -> Lead:
    """An electrode against any reference. Of an accelerometer's axes, only the columns count."""
    columns = [find_channel(channels, label, ACTIVITY.name) for label in electrodes]
    known = [column for column in columns if column is not None]
    if len(known) < len(columns):
        raise InputError(f"it has no channel {electrodes[columns.index(None)]!r}.")
    if len(known) > 2:
        return derived_lead(channels, known, MOTION.name)
    return lead_of(channels, *known)


def with_whole_labels(recorded: Sequence[Channel], labels: Iterable[str]) -> list[Channel]:
    """Restore `labels` that EDF cut to 16 ASCII characters.

    Labels that became equal are matched by order.
    """
    wholes, places = defaultdict(list), defaultdict(list)
    for label in labels:
        wholes[header_field(label, _LABEL_BYTES).decode().strip()].append(label)
    for at, channel in enumerate(recorded):
        places[
            channel.label if channel.label in wholes else channel.label.rpartition("#")[0]
        ].append(at)
    named = {
        at: label
        for short, found in places.items()
        if len(found) == len(wholes[short])
        for at, label in zip(found, wholes[short], strict=True)
    }
    return [
        replace(channel, label=named.get(at, channel.label)) for at, channel in enumerate(recorded)
    ]
