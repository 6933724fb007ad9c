"""The axes of an accelerometer among a source's channels."""

import re
from collections.abc import Sequence

from sleeprt.base.kinds import MOTION
from sleeprt.channels.labels import words_of
from sleeprt.channels.montage import Lead
from sleeprt.sources.source import Channel

_AXIS = re.compile(r"\bACC(EL\w*)? ?(CHANNEL )?[XYZ0-3]?\b")


def motion_leads(channels: Sequence[Channel]) -> list[Lead]:
    return [
        Lead(channel.label, ((column, 1.0),))
        for column, channel in enumerate(channels)
        if _AXIS.search(" ".join(words_of(channel.label)))
        and channel.rate_hz >= MOTION.least_rate_hz
        and not channel.fault
    ][:3]
