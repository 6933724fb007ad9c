"""The best lead for a role, by the labels alone."""

from collections.abc import Sequence
from dataclasses import replace

from sleeprt.channels.advice import Advice, ChannelError
from sleeprt.channels.conventions import in_plain_labels
from sleeprt.channels.labels import (
    DECLARED_RANK,
    Reading,
    is_chin_electrode,
    read_label,
)
from sleeprt.channels.leads import (
    Lead,
    Montage,
    derived_lead,
    find_channel,
    is_readable,
    lead_of,
    why_unreadable,
)
from sleeprt.sleep.card import Conditioning
from sleeprt.sleep.kinds import DERIVED_ROLES, KINDS, MOTION, kind_of
from sleeprt.sources.source import Channel


def _best_derived_lead(
    channels: Sequence[Channel], role: str, conditioning: Conditioning, ask_when_tied: bool
) -> Lead | None:
    for kind in DERIVED_ROLES[role]:
        if not KINDS[kind].hold_range_s:
            if lead := best_lead(channels, kind, {}, conditioning, ask_when_tied):
                return replace(lead, kind=kind)
            continue
        plain = in_plain_labels(channels)
        readings = (
            (at, read_label(c))
            for at, c in enumerate(plain)
            if is_readable(c, kind) and not c.passed_over
        )
        found = [at for at, reading in readings if reading and reading.kind == kind]
        found = [at for at in found if channels[at].rate_hz == channels[found[0]].rate_hz]
        if len(found) >= (n_columns := 3 if kind == MOTION.name else 1):
            return derived_lead(channels, found[:n_columns], kind)
    return None


def best_lead(
    channels: Sequence[Channel],
    role: str,
    taken: Montage,
    conditioning: Conditioning,
    ask_when_tied: bool,
) -> Lead | None:
    if role in DERIVED_ROLES:
        return _best_derived_lead(channels, role, conditioning, ask_when_tied)
    kind = kind_of(role)
    plain = in_plain_labels(channels)
    readings = {
        at: read_label(c)
        for at, c in enumerate(plain)
        if not why_unreadable(c, kind) and not c.passed_over
    }
    used = {lead.column for lead in taken.values()}
    used_sites = {reading.site for at in used if (reading := readings.get(at))} - {""}
    fitting = {at: reading for at, reading in readings.items() if reading and reading.kind == kind}
    # Many sources declare every input to be EEG. If labels identify some, the rest are something
    # else.
    labelled = {at: reading for at, reading in fitting.items() if reading.rank < DECLARED_RANK}

    def rank(reading: Reading) -> float:
        is_wanted_second = (
            role == "eeg2" and reading.region == conditioning.second_eeg and not reading.bipolar
        )
        return reading.rank - (100 if is_wanted_second else 0)

    candidates = sorted(
        (rank(reading), at, reading)
        for at, reading in (labelled or fitting).items()
        if at not in used and reading.site not in used_sites
    )
    if not candidates:
        return None
    best, column, reading = candidates[0]
    tied = [repr(channels[at].label) for other, at, _ in candidates if other == best]
    if ask_when_tied and len(tied) > 1 and role == conditioning.roles[0] and not reading.site:
        raise ChannelError(
            Advice(
                f"Any of {', '.join(tied)} could be the signal. Choose with ",
                [(role, "LABEL")],
                ".",
            )
        )
    return lead_of(channels, column, _reference(plain, column, reading))


def _reference(channels: Sequence[Channel], column: int, reading: Reading) -> int | None:
    """If mastoids are channels, reference a bare electrode to the opposite one, and a chin
    electrode to another.
    """
    left, right = (find_channel(channels, mastoid, reading.kind) for mastoid in ("M1", "M2"))
    options: list[int | None] = []
    if reading.site and not reading.referenced:
        options = [right if reading.site == "LOC" or reading.site[-1] in "13579" else left]
    elif is_chin_electrode(channels[column]) and (left, right) != (None, None):
        options = [
            at
            for at, channel in enumerate(channels)
            if at != column
            and is_chin_electrode(channel)
            and is_readable(channel, "emg")
            and read_label(channel) == reading
        ]
    rate_hz = channels[column].rate_hz
    return next(
        (
            at
            for at in options
            if at is not None and channels[at].rate_hz == rate_hz and not channels[at].passed_over
        ),
        None,
    )
