"""The axes of an accelerometer among a source's channels."""

from collections.abc import Sequence

from sleeprt.channels.leads import Lead
from sleeprt.sleep.kinds import MOTION
from sleeprt.sources.intake.uneven import slow_kind
from sleeprt.sources.source import Channel

_LEAST_RATE_HZ = 10.0  # to see a movement within a second


def motion_leads(channels: Sequence[Channel]) -> list[Lead]:
    return [
        Lead(channel.label, ((column, 1.0),))
        for column, channel in enumerate(channels)
        if slow_kind(channel) == MOTION.name
        and channel.rate_hz >= _LEAST_RATE_HZ
        and not channel.fault
    ][:3]
