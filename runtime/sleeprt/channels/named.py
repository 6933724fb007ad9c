"""The leads that a user names with `--channels`."""

from collections.abc import Sequence
from dataclasses import replace

from sleeprt.base.errors import InputError
from sleeprt.channels.advice import Advice, ChannelError
from sleeprt.channels.conventions import in_plain_labels
from sleeprt.channels.labels import read_label
from sleeprt.channels.leads import Lead, derived_lead, describe_channels, find_channel, lead_of
from sleeprt.sleep.kinds import ACTIVITY, DERIVED_ROLES, KINDS, MOTION, ROLES, kind_of
from sleeprt.sources.source import Channel


def parse_roles(text: str | None) -> dict[str, str]:
    """Read the value of `--channels`."""
    roles: dict[str, str] = {}
    for pair in text.split(",") if text else ():
        role, equals, label = (part.strip() for part in pair.partition("="))
        if not (equals and label):
            raise InputError(
                f"--channels takes ROLE=LABEL pairs, such as eeg=C4-M1; found {pair!r}."
            )
        role = role.lower()
        role = f"{role}2" if role in roles and f"{role}2" in ROLES else role
        if role in roles:
            raise InputError(f"--channels names the role {role} twice. Give it one label.")
        roles[role] = label
    return roles


def named_lead(channels: Sequence[Channel], label: str, role: str) -> Lead:
    kind = kind_of(role)
    if (column := find_channel(channels, label, kind)) is not None:
        return lead_of(channels, column)
    for split in (at for at, letter in enumerate(label) if letter in "-:"):
        column, reference = (
            find_channel(channels, label[:split], kind),
            find_channel(channels, label[split + 1 :], kind),
        )
        if column is not None and reference is not None:
            if channels[column].rate_hz != channels[reference].rate_hz:
                raise InputError(
                    f"The electrodes of {label!r} have different rates. Name two of one rate."
                )
            return lead_of(channels, column, reference)
    found = f"No usable channel {label!r} among {describe_channels(channels, kind)}."
    raise ChannelError(Advice(f"{found} Give one of these, as in ", [(role, "LABEL")], "."))


def named_derived_lead(channels: Sequence[Channel], label: str, name: str) -> Lead:
    """`name` is a derived role, or a kind that can fill one. Axes are joined by `+`."""
    if name == MOTION.name and len(labels := label.split("+")) == 3:
        columns = [named_lead(channels, each, name).column for each in labels]
        if len({channels[at].rate_hz for at in columns}) > 1:
            raise InputError(f"The axes {label!r} have different rates. Name three of one rate.")
        return derived_lead(channels, columns, name)
    kind = name
    if name in DERIVED_ROLES:
        channel = in_plain_labels(channels)[named_lead(channels, label, ACTIVITY.name).column]
        kind = reading.kind if (reading := read_label(channel)) else ""
        if kind not in DERIVED_ROLES[name] or kind == MOTION.name:
            offers = [
                (each, "X+Y+Z" if each == MOTION.name else label) for each in DERIVED_ROLES[name]
            ]
            raise ChannelError(Advice(f"Say what {label!r} holds, with ", offers, "."))
    lead = named_lead(channels, label, kind)
    return (
        derived_lead(channels, [lead.column], kind)
        if KINDS[kind].hold_range_s
        else replace(lead, kind=kind)
    )
