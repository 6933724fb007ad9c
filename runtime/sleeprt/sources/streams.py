"""What LSL streams and their XDF recordings share: channel metadata, and choosing among streams."""

import logging
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_CHANNELS, MIN_PULSE_RATE_HZ, TRACE_HZ
from sleeprt.sleep.kinds import ACTIVITY, BEATS, ECG, HEART_RATE, MOTION
from sleeprt.sources.intake.uneven import at_rate, slow_kind
from sleeprt.sources.source import Channel, distinct
from sleeprt.sources.stream_names import kind_named, stem_of

log = logging.getLogger(__name__)

Ranker = Callable[
    [Sequence[Channel]], tuple[float, float]
]  # lower is better; raises InputError if unusable
LAST_RESORT = 1000.0  # a stream with rank[0] at or above this is taken only if no other fits
_AXIS = re.compile(r"(?i)([XYZ]\b.*|.*[\W_][XYZ]|(CH[A-Z]*)?[\W_]?\d*)")
_USUAL_LABELS = {
    BEATS.name: ("RR",),
    HEART_RATE.name: ("HR",),
    ACTIVITY.name: ("activity",),
    MOTION.name: ("ACC X", "ACC Y", "ACC Z"),
}


@dataclass(frozen=True)
class Identity:
    name: str
    type: str
    source_id: str
    host: str

    @property
    def serial(self) -> str:
        """pylsl makes up a new id in each process when the sender gives none; that
        names no device.
        """
        return "" if re.fullmatch(r"-?\d{15,20}", self.source_id) else self.source_id

    @property
    def device(self) -> tuple[str, str]:
        return self.serial or self.name, self.host

    def answers_to(self, wanted: str) -> bool:
        return wanted in ("", self.name, self.source_id, f"{self.name}@{self.host}")

    def is_same_stream(self, other: "Identity") -> bool:
        return (self.name, self.type, self.device) == (other.name, other.type, other.device)

    def is_same_device(self, other: "Identity") -> bool:
        """Ids decide where both have one, since every Muse is named `Muse`.

        Copied scripts may share an id.
        """
        ids, names = (
            [stem_of(self.serial), stem_of(other.serial)],
            [stem_of(self.name), stem_of(other.name)],
        )
        if self.host != other.host or (
            names[0] != names[1] and all(re.search(r"\d", name) for name in names)
        ):
            return False
        return ids[0] == ids[1] if all(ids) else names[0] == names[1] != ""

    def __str__(self) -> str:
        return f"{self.name!r} (type {self.type!r}, id {self.source_id!r}, host {self.host!r})"


@dataclass(frozen=True)
class Candidate:
    identity: Identity
    channels: list[Channel]
    is_uneven: bool = False  # irregularly sampled; its channels are as `Evener` gives them


def _kind(declared_type: str) -> str:
    return next(
        (kind for kind in ("eeg", "eog", "emg", "ecg", "ppg") if kind in declared_type.lower()), ""
    )


def candidate_of(
    identity: Identity,
    n_channels: int,
    nominal_hz: float,
    described: Sequence[Mapping[str, str]],
    rate_hz: float | None = None,
    named: Mapping[str, str] | None = None,
) -> Candidate:
    """`rate_hz` and `named` are the user's `--rate` and `--channels`."""
    channels = _channels(identity, n_channels, rate_hz or nominal_hz, described)
    typed = _with_slow_kinds(channels, identity, nominal_hz, described, named or {})
    is_declared, are_slow = (
        any(channel.kind for channel in channels),
        [bool(slow_kind(each)) for each in typed],
    )
    is_wave = bool(rate_hz) and (
        is_declared or not all(are_slow)
    )  # a waveform with no nominal rate
    if any(are_slow) and n_channels <= MAX_CHANNELS:
        if nominal_hz < TRACE_HZ and not is_wave:
            even = [
                at_rate(c)
                if slow_kind(c)
                else replace(c, rate_hz=TRACE_HZ, fault=c.fault or "too slow")
                for c in typed
            ]
            return Candidate(identity, even, is_uneven=True)
        if not is_declared:
            return Candidate(identity, typed)
    if n_channels == 1 and not channels[0].kind and kind_named(identity.name) == ECG.name:
        channels = [replace(channels[0], kind=ECG.name)]
    return Candidate(identity, channels)


def _with_slow_kinds(
    channels: list[Channel],
    identity: Identity,
    nominal_hz: float,
    described: Sequence[Mapping[str, str]],
    named: Mapping[str, str],
) -> list[Channel]:
    """Set kinds from `--channels` and labels.

    Failing both, the stream's type or name sets the first few.
    """
    kinds = {label: kind for kind, label in named.items() if kind in _USUAL_LABELS}
    channels = [replace(channel, kind=kinds.get(channel.label, "")) for channel in channels]
    kind = kind_named(identity.type, identity.name)
    usual = _USUAL_LABELS.get(kind, ())
    own = [
        entry.get("label") or entry.get("name") or ""
        for entry in (*described, {}, {}, {})[: len(usual)]
    ]
    # A fast stream named `HR` may hold the raw waveform.
    may_be_wave = nominal_hz >= MIN_PULSE_RATE_HZ and not (
        kind == MOTION.name and all(map(_AXIS.fullmatch, own))
    )
    if any(map(slow_kind, channels)) or len(channels) < len(usual) or may_be_wave:
        return channels
    for at, label in enumerate(usual):
        channels[at] = replace(
            channels[at], label=channels[at].label if own[at] else label, kind=kind
        )
    return channels


def _channels(
    identity: Identity, n_channels: int, rate_hz: float, described: Sequence[Mapping[str, str]]
) -> list[Channel]:
    """Senders describe too few channels, too many or none; some put the label under `name`."""
    channels = []
    fault = "" if rate_hz else "no regular rate; state one with --rate HZ"
    fault = f"over {MAX_CHANNELS} channels" if n_channels > MAX_CHANNELS else fault
    for at in range(min(n_channels, MAX_CHANNELS)):
        entry = described[at] if at < len(described) else {}
        label = entry.get("label") or entry.get("name") or ""
        if not label and n_channels == 1 and _kind(identity.type) == "ppg":
            label = identity.type  # which may name the colour of the light
        channels.append(
            Channel(
                label,
                rate_hz,
                entry.get("unit", ""),
                _kind(entry.get("type") or identity.type),
                fault,
            )
        )
    return distinct(channels)


def pick_stream(candidates: Sequence[Candidate], rank: Ranker, how_to_name: str) -> int:
    """The best stream of the only device that fits. Never guess: it could be another sleeper's."""
    ranks, refusals = {}, []
    for at, candidate in enumerate(candidates):
        try:
            ranks[at] = rank(candidate.channels)
        except InputError as error:
            refusals.append(f"Stream {candidate.identity.name!r}: {error}")
    if not ranks:
        raise InputError("\n".join(refusals))
    for limit in (math.inf, LAST_RESORT):
        ranks = {at: found for at, found in ranks.items() if found[0] < limit} or ranks
    best = [at for at in ranks if ranks[at] == min(ranks.values())]
    own, others = candidates[best[0]].identity, [candidates[at].identity for at in ranks]
    if len(best) > 1 or not all(
        own.device == other.device or own.is_same_device(other) for other in others
    ):
        listing = "".join(f"\n  {other}" for other in others)
        if len(set(map(str, others))) < len(ranks):
            listing += "\nWhere two are alike, stop one sender, or give it another name."
        raise AmbiguousStreamError(
            "Several streams fit. "
            f"Choose one by name, id or name@host with --source {how_to_name}NAME:{listing}"
        )
    return best[0]


def names_in(wanted: str, identities: Sequence[Identity]) -> tuple[str, str]:
    """`NAME+MOTION` names two streams, unless a stream has that whole name."""
    main, plus, motion = wanted.rpartition("+")
    return (
        (main, motion)
        if plus and not any(each.answers_to(wanted) for each in identities)
        else (wanted, "")
    )


def may_join(main: Identity, other: Identity, wanted_motion: str) -> bool:
    return other != main and (
        other.answers_to(wanted_motion) if wanted_motion else main.is_same_device(other)
    )


def motion_columns(channels: Sequence[Channel]) -> list[int]:
    """One of activity counts, or else three axes."""
    counts, axes = (
        [at for at, c in enumerate(channels) if slow_kind(c) == k.name] for k in (ACTIVITY, MOTION)
    )
    return counts[:1] or (axes[:3] if len(axes) >= 3 else [])


def joined_channels(main: Candidate, motion: Candidate) -> list[Channel]:
    """The motion channels, as extra columns of the main stream."""
    own = [
        at_rate(motion.channels[at], main.channels[0].rate_hz)
        for at in motion_columns(motion.channels)
    ]
    return distinct([*main.channels, *own])[len(main.channels) :]


def pick_motion(
    main: Candidate,
    others: Sequence[Candidate],
    rank: Ranker,
    wanted_motion: str,
    seen: Sequence[Identity],
    how_to_name: str,
) -> int | None:
    """Among the `others` that `may_join`, the one whose motion the model would use."""
    with_counts = [*main.channels, Channel(ACTIVITY.name, main.channels[0].rate_hz)]
    if motion_columns(main.channels) or not rank(with_counts) < rank(main.channels):
        if wanted_motion:
            raise InputError(
                f"The model would not use the motion of {wanted_motion!r}. "
                f"Leave +{wanted_motion} out."
            )
        return None
    sizes = {
        at: size for at, other in enumerate(others) if (size := len(motion_columns(other.channels)))
    }
    if len(best := [at for at in sizes if sizes[at] == min(sizes.values())]) == 1:
        return best[0]
    if wanted_motion:
        listing = ", ".join(map(str, seen))
        raise InputError(
            f"{wanted_motion!r} must name one stream of three axes or activity counts. "
            f"Seen: {listing}."
        )
    moving = [
        each for each in seen if kind_named(each.type, each.name) in (ACTIVITY.name, MOTION.name)
    ]
    owners = [
        each for each in seen if each not in moving and not main.identity.is_same_device(each)
    ]
    if moving := [each for each in moving if not any(map(each.is_same_device, owners))]:
        message = (
            "staging without motion, since %s may be another device's. If it is this one's, give %s"
        )
        log.warning(
            message, moving[0], f'--source "{how_to_name}{main.identity.name}+{moving[0].name}"'
        )
    return None


class AmbiguousStreamError(InputError):
    """More than one device could be meant."""
