"""Choose the channel, or the pair of electrodes, that fills each of a model's roles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sleeprt.base.card import Conditioning
from sleeprt.base.errors import InputError
from sleeprt.base.kinds import ACTIVITY, DERIVED_ROLES, ECG, KINDS, MOTION, ROLES, kind_of
from sleeprt.base.limits import MAX_RATE_HZ
from sleeprt.channels.conventions import in_plain_labels
from sleeprt.channels.labels import (
    DECLARED_RANK,
    Reading,
    electrode_of,
    is_chin_electrode,
    is_other_quantity,
    read_label,
    words_of,
)
from sleeprt.sources.source import Channel

_MICROVOLTS = {"v": 1e6, "volts": 1e6, "mv": 1e3, "millivolts": 1e3, "nv": 1e-3}
_MICROVOLTS |= dict.fromkeys(("uv", "\u03bcv", "microvolts"), 1.0)


class MissingChannelError(InputError):
    """No channel of the kind that a model needs."""


@dataclass(frozen=True)
class Lead:
    label: str
    terms: tuple[tuple[int, float], ...]  # the lead is the sum of these columns times these gains
    kind: str = ""  # in a role that several kinds can fill; of `motion`, the terms are a vector's axes

    @property
    def column(self) -> int:
        return self.terms[0][0]


Montage = dict[str, Lead]


def microvolts_per_unit(unit: str) -> float | None:
    return _MICROVOLTS.get(unit.strip().casefold())


def parse_roles(text: str | None) -> dict[str, str]:
    """Read the value of `--channels`."""
    roles: dict[str, str] = {}
    for pair in text.split(",") if text else ():
        role, equals, label = (part.strip() for part in pair.partition("="))
        if not (equals and label):
            raise InputError(f"--channels takes ROLE=LABEL pairs, such as eeg=C4-M1; found {pair!r}.")
        role = role.lower()
        role = f"{role}2" if role in roles and f"{role}2" in ROLES else role
        if role in roles:
            raise InputError(f"--channels names the role {role} twice. Give it one label.")
        roles[role] = label
    return roles


def roles_of(conditioning: Conditioning) -> tuple[str, ...]:
    """A model's inputs, and the ECG if it only serves to clean them."""
    return tuple(dict.fromkeys((*conditioning.roles, *[ECG.name] * conditioning.remove_ecg)))


def names_of(conditioning: Conditioning) -> dict[str, str]:
    """What a user may name for this model, and the role that it fills."""
    return {name: role for role in roles_of(conditioning) for name in (role, *DERIVED_ROLES.get(role, ()))}


def choose_montage(
    channels: Sequence[Channel],
    conditioning: Conditioning,
    named: Mapping[str, str] | None = None,
    *,
    ask_when_tied: bool = False,
) -> Montage:
    """Named roles are taken as given. If they include the model's main role, no others are added."""
    roles, names = roles_of(conditioning), names_of(conditioning)
    montage: Montage = {}
    for name, label in (named or {}).items():
        if (role := names.get(name)) is None:
            raise MissingChannelError(f"The model has no role {name!r}. Its roles are {', '.join(roles)}.")
        if role not in montage:
            is_derived = role in DERIVED_ROLES
            montage[role] = _named_source(channels, label, name) if is_derived else _named_lead(channels, label, name)
    if roles[0] not in montage:
        for role in roles:
            if role not in montage and (lead := best_lead(channels, role, montage, conditioning, ask_when_tied)):
                montage[role] = lead
    if roles[0] not in montage:
        raise no_channel_error(channels, [roles[0]])
    return {role: montage[role] for role in roles if role in montage}


def no_channel_error(channels: Sequence[Channel], roles: Sequence[str]) -> MissingChannelError:
    """Offers `--channels` only for a kind that some channel could be."""
    kinds = dict.fromkeys(kind for role in roles for kind in DERIVED_ROLES.get(role, (kind_of(role),)))
    possible = [kind for kind in kinds if any(is_readable(channel, kind) for channel in channels)]
    readings = map(read_label, in_plain_labels(channels))
    if channels and all(reading and reading.kind in DERIVED_ROLES[MOTION.name] for reading in readings):
        fix = "Motion needs heart data beside it. Give a recording that also has beats, a heart rate or ECG"
    elif possible := [kind for kind in possible if not KINDS[kind].stands_s] or possible:
        fix = f"Name one with {' or '.join(f'--channels {kind}=LABEL' for kind in possible)}"
    else:
        fix = "None can be named with --channels either. Give a recording of the raw signal"
    wanted = " or ".join(role if role in DERIVED_ROLES else role.upper() for role in roles)
    slowest = min(kinds, key=lambda kind: (bool(KINDS[kind].stands_s), KINDS[kind].least_rate_hz))
    return MissingChannelError(
        f"No usable {wanted} channel among {describe_channels(channels, slowest)}. "
        f"{fix}{', or choose another model' if len(roles) == 1 else ''}."
    )


def is_readable(channel: Channel, kind: str) -> bool:
    return not _problem(channel, kind) and bool(KINDS[kind].stands_s or not is_other_quantity(channel))


def describe_channels(channels: Sequence[Channel], kind: str) -> str:
    problems = [
        _problem(channel, kind) or (f"in {channel.unit}" if is_other_quantity(channel) else channel.passed_over)
        for channel in channels
    ]
    return ", ".join(repr(c.label) + (f" ({p})" if p else "") for c, p in zip(channels, problems, strict=True))


def _problem(channel: Channel, kind: str) -> str:
    lowest_hz = KINDS[kind].least_rate_hz
    if channel.fault:
        return channel.fault
    if not lowest_hz * 0.99 <= channel.rate_hz <= MAX_RATE_HZ:
        return f"{channel.rate_hz:g} Hz is outside {lowest_hz:g} to {MAX_RATE_HZ:g} Hz"
    return ""


def _lead(channels: Sequence[Channel], column: int, reference: int | None = None) -> Lead:
    signs = [(column, 1.0)] if reference is None else [(column, 1.0), (reference, -1.0)]
    terms = tuple((at, sign * (microvolts_per_unit(channels[at].unit) or 1.0)) for at, sign in signs)
    return Lead(" minus ".join(channels[at].label for at, _ in signs), terms)


def _find(channels: Sequence[Channel], label: str, kind: str) -> int | None:
    for spelling in (str, words_of, electrode_of):
        found = [at for at, c in enumerate(channels) if spelling(c.label) == spelling(label) and spelling(label)]
        found += [at for at, c in enumerate(channels) if label == f"{c.label} ({c.unit})"]  # as a table once named it
        # An impedance channel may have taken the plain label first.
        found = [at for at in found if is_readable(channels[at], kind)]
        if found:
            return found[0]
    return None


def _named_lead(channels: Sequence[Channel], label: str, role: str) -> Lead:
    kind = kind_of(role)
    if (column := _find(channels, label, kind)) is not None:
        return _lead(channels, column)
    for split in (at for at, letter in enumerate(label) if letter in "-:"):
        column, reference = _find(channels, label[:split], kind), _find(channels, label[split + 1 :], kind)
        if column is not None and reference is not None:
            if channels[column].rate_hz != channels[reference].rate_hz:
                raise InputError(f"The electrodes of {label!r} have different rates. Name two of one rate.")
            return _lead(channels, column, reference)
    raise InputError(
        f"No usable channel {label!r} among {describe_channels(channels, kind)}. Give one of these to --channels."
    )


def _source(channels: Sequence[Channel], columns: Sequence[int], kind: str) -> Lead:
    """Of a derived role. Counts are those of each sample, unless their unit says otherwise."""
    first = channels[columns[0]]
    gain = 60 * first.rate_hz if kind == ACTIVITY.name and "/min" not in first.unit else 1.0
    return Lead("+".join(channels[at].label for at in columns), tuple((at, gain) for at in columns), kind)


def _named_source(channels: Sequence[Channel], label: str, name: str) -> Lead:
    """`name` is a derived role, or a kind that can fill one. Axes are joined by `+`."""
    if name == MOTION.name and len(labels := label.split("+")) == 3:
        columns = [_named_lead(channels, each, name).column for each in labels]
        if len({channels[at].rate_hz for at in columns}) > 1:
            raise InputError(f"The axes {label!r} have different rates. Name three of one rate.")
        return _source(channels, columns, name)
    kind = name
    if name in DERIVED_ROLES:
        channel = in_plain_labels(channels)[_named_lead(channels, label, ACTIVITY.name).column]
        kind = reading.kind if (reading := read_label(channel)) else ""
        if kind not in DERIVED_ROLES[name] or kind == MOTION.name:
            offers = (f"{each}={'X+Y+Z' if each == MOTION.name else label}" for each in DERIVED_ROLES[name])
            raise InputError(f"Say what {label!r} holds, with --channels {' or --channels '.join(offers)}.")
    lead = _named_lead(channels, label, kind)
    return _source(channels, [lead.column], kind) if KINDS[kind].stands_s else replace(lead, kind=kind)


def _best_source(
    channels: Sequence[Channel], role: str, conditioning: Conditioning, ask_when_tied: bool
) -> Lead | None:
    for kind in DERIVED_ROLES[role]:
        if not KINDS[kind].stands_s:
            if lead := best_lead(channels, kind, {}, conditioning, ask_when_tied):
                return replace(lead, kind=kind)
            continue
        plain = in_plain_labels(channels)
        readings = ((at, read_label(c)) for at, c in enumerate(plain) if is_readable(c, kind) and not c.passed_over)
        found = [at for at, reading in readings if reading and reading.kind == kind]
        found = [at for at in found if channels[at].rate_hz == channels[found[0]].rate_hz]
        if len(found) >= (n_columns := 3 if kind == MOTION.name else 1):
            return _source(channels, found[:n_columns], kind)
    return None


def best_lead(
    channels: Sequence[Channel], role: str, taken: Montage, conditioning: Conditioning, ask_when_tied: bool
) -> Lead | None:
    if role in DERIVED_ROLES:
        return _best_source(channels, role, conditioning, ask_when_tied)
    kind = kind_of(role)
    plain = in_plain_labels(channels)
    readings = {at: read_label(c) for at, c in enumerate(plain) if not _problem(c, kind) and not c.passed_over}
    used = {lead.column for lead in taken.values()}
    used_sites = {reading.site for at in used if (reading := readings.get(at))} - {""}
    fitting = {at: reading for at, reading in readings.items() if reading and reading.kind == kind}
    # Many sources declare every input to be EEG. Where labels tell some of them, the rest are something else.
    labelled = {at: reading for at, reading in fitting.items() if reading.rank < DECLARED_RANK}

    def rank(reading: Reading) -> float:
        is_wanted_second = role == "eeg2" and reading.region == conditioning.second_eeg and not reading.bipolar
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
        raise InputError(f"Any of {', '.join(tied)} could be the signal. Choose with --channels {role}=LABEL.")
    return _lead(channels, column, _reference(plain, column, reading))


def _reference(channels: Sequence[Channel], column: int, reading: Reading) -> int | None:
    """Where the mastoids are channels, a bare electrode is referred to the opposite one, and a chin's to its fellow."""
    left, right = (_find(channels, mastoid, reading.kind) for mastoid in ("M1", "M2"))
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
        (at for at in options if at is not None and channels[at].rate_hz == rate_hz and not channels[at].passed_over),
        None,
    )
