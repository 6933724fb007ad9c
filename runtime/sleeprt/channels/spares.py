"""The leads that could take over a role when its own fails."""

from collections.abc import Collection, Sequence

from sleeprt.channels.leads import Lead, Montage
from sleeprt.channels.ranking import best_lead
from sleeprt.sleep.card import Conditioning
from sleeprt.sleep.kinds import DERIVED_ROLES
from sleeprt.sources.source import Channel

MOST_SPARES = 4  # for each role; a high-density net offers a hundred, and each costs time


def spare_leads(
    channels: Sequence[Channel],
    montage: Montage,
    conditioning: Conditioning,
    named: Collection[str],
) -> dict[str, list[Lead]]:
    """The spares of each role that the user did not name, best first.

    All have the rate of the role's lead.
    """
    spares: dict[str, list[Lead]] = {}
    for role in montage.keys() & set(conditioning.roles) - set(named) - DERIVED_ROLES.keys():
        taken, found = dict(montage), spares.setdefault(role, [])
        while len(found) < MOST_SPARES and (
            lead := best_lead(channels, role, taken, conditioning, False)
        ):
            taken[f"spare {len(taken)}"] = lead
            found += (
                [lead]
                if channels[lead.column].rate_hz == channels[montage[role].column].rate_hz
                else []
            )
    return {role: spares[role] for role in montage if spares.get(role)}
