"""A lead, and which channels can make one."""

from collections.abc import Sequence
from dataclasses import dataclass

from sleeprt.base.limits import MAX_RATE_HZ
from sleeprt.channels.labels import electrode_of, is_other_quantity, words_of
from sleeprt.sleep.kinds import ACTIVITY, KINDS
from sleeprt.sources.source import Channel

_MICROVOLTS = {"v": 1e6, "volts": 1e6, "mv": 1e3, "millivolts": 1e3, "nv": 1e-3}
_MICROVOLTS |= dict.fromkeys(("uv", "\u03bcv", "microvolts"), 1.0)


@dataclass(frozen=True)
class Lead:
    label: str
    terms: tuple[tuple[int, float], ...]  # the lead is the sum of these columns times these gains
    kind: str = ""  # set only in a derived role; for `motion`, the terms are the axes of a vector

    @property
    def column(self) -> int:
        return self.terms[0][0]


Montage = dict[str, Lead]


def microvolts_per_unit(unit: str) -> float | None:
    return _MICROVOLTS.get(unit.strip().casefold())


def is_readable(channel: Channel, kind: str) -> bool:
    return not why_unreadable(channel, kind) and bool(
        KINDS[kind].hold_range_s or not is_other_quantity(channel)
    )


def describe_channels(channels: Sequence[Channel], kind: str) -> str:
    problems = [
        why_unreadable(channel, kind)
        or (f"in {channel.unit}" if is_other_quantity(channel) else channel.passed_over)
        for channel in channels
    ]
    return ", ".join(
        repr(c.label) + (f" ({p})" if p else "") for c, p in zip(channels, problems, strict=True)
    )


def why_unreadable(channel: Channel, kind: str) -> str:
    lowest_hz = KINDS[kind].least_rate_hz
    if channel.fault:
        return channel.fault
    if not lowest_hz * 0.99 <= channel.rate_hz <= MAX_RATE_HZ:
        return f"{channel.rate_hz:g} Hz is outside {lowest_hz:g} to {MAX_RATE_HZ:g} Hz"
    return ""


def lead_of(channels: Sequence[Channel], column: int, reference: int | None = None) -> Lead:
    signs = [(column, 1.0)] if reference is None else [(column, 1.0), (reference, -1.0)]
    terms = tuple(
        (at, sign * (microvolts_per_unit(channels[at].unit) or 1.0)) for at, sign in signs
    )
    return Lead(" minus ".join(channels[at].label for at, _ in signs), terms)


def find_channel(channels: Sequence[Channel], label: str, kind: str) -> int | None:
    for spelling in (str, words_of, electrode_of):
        found = [
            at
            for at, c in enumerate(channels)
            if spelling(c.label) == spelling(label) and spelling(label)
        ]
        found += [
            at for at, c in enumerate(channels) if label == f"{c.label} ({c.unit})"
        ]  # a table's whole title
        # An impedance channel may have taken the plain label first.
        found = [at for at in found if is_readable(channels[at], kind)]
        if found:
            return found[0]
    return None


def derived_lead(channels: Sequence[Channel], columns: Sequence[int], kind: str) -> Lead:
    """For heart or motion. Activity counts are per sample, unless their unit says per minute."""
    first = channels[columns[0]]
    gain = 60 * first.rate_hz if kind == ACTIVITY.name and "/min" not in first.unit else 1.0
    return Lead(
        "+".join(channels[at].label for at in columns), tuple((at, gain) for at in columns), kind
    )
