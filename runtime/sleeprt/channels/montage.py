"""Choose the channel, or the pair of electrodes, that fills each of a model's roles."""

from collections.abc import Mapping, Sequence

from sleeprt.channels.advice import Advice, MissingChannelError
from sleeprt.channels.conventions import in_plain_labels
from sleeprt.channels.labels import read_label
from sleeprt.channels.leads import Montage, describe_channels, is_readable
from sleeprt.channels.named import named_derived_lead, named_lead
from sleeprt.channels.ranking import best_lead
from sleeprt.sleep.card import Conditioning
from sleeprt.sleep.kinds import DERIVED_ROLES, ECG, KINDS, MOTION, kind_of
from sleeprt.sources.source import Channel


def roles_of(conditioning: Conditioning) -> tuple[str, ...]:
    """A model's inputs, and the ECG if it only serves to clean them."""
    return tuple(dict.fromkeys((*conditioning.roles, *[ECG.name] * conditioning.remove_ecg)))


def names_of(conditioning: Conditioning) -> dict[str, str]:
    """Each name that `--channels` accepts for this model, and the role that it fills."""
    return {
        name: role
        for role in roles_of(conditioning)
        for name in (role, *DERIVED_ROLES.get(role, ()))
    }


def choose_montage(
    channels: Sequence[Channel],
    conditioning: Conditioning,
    named: Mapping[str, str] | None = None,
    *,
    ask_when_tied: bool = False,
) -> Montage:
    """Named roles are taken as given.

    If they include the model's main role, no others are added.
    """
    roles, names = roles_of(conditioning), names_of(conditioning)
    montage: Montage = {}
    for name, label in (named or {}).items():
        if (role := names.get(name)) is None:
            raise MissingChannelError(
                Advice(f"The model has no role {name!r}. Its roles are {', '.join(roles)}.")
            )
        if role not in montage:
            montage[role] = (named_derived_lead if role in DERIVED_ROLES else named_lead)(
                channels, label, name
            )
    if roles[0] not in montage:
        for role in roles:
            if role not in montage and (
                lead := best_lead(channels, role, montage, conditioning, ask_when_tied)
            ):
                montage[role] = lead
    if roles[0] not in montage:
        raise no_channel_error(channels, [roles[0]])
    return {role: montage[role] for role in roles if role in montage}


def no_channel_error(channels: Sequence[Channel], roles: Sequence[str]) -> MissingChannelError:
    """Offers `--channels` only for a kind that some channel could be."""
    kinds = dict.fromkeys(
        kind for role in roles for kind in DERIVED_ROLES.get(role, (kind_of(role),))
    )
    possible = [kind for kind in kinds if any(is_readable(channel, kind) for channel in channels)]
    readings = map(read_label, in_plain_labels(channels))
    offers = []
    if channels and all(
        reading and reading.kind in DERIVED_ROLES[MOTION.name] for reading in readings
    ):
        fix = (
            "Motion needs heart data beside it. "
            "Give a recording that also has beats, a heart rate or ECG"
        )
    elif possible:
        waveforms = [kind for kind in possible if not KINDS[kind].hold_range_s]
        offers = [(kind, "LABEL") for kind in waveforms or possible]
        fix = "Name one with "
    else:
        fix = "None can be named for that either. Give a recording of the raw signal"
    wanted = " or ".join(role if role in DERIVED_ROLES else role.upper() for role in roles)
    slowest = min(
        kinds, key=lambda kind: (bool(KINDS[kind].hold_range_s), KINDS[kind].least_rate_hz)
    )
    found = f"No usable {wanted} channel among {describe_channels(channels, slowest)}."
    ending = ", or choose another model." if len(roles) == 1 else "."
    return MissingChannelError(Advice(f"{found} {fix}", offers, ending))
