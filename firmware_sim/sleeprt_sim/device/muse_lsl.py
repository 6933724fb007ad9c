"""The timestamps that muse-lsl gives a Muse's EEG, with that program's errors reproduced."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from sleeprt_sim.device.radio import Packet

_WRAP = 65_536


def restamped(packets: Iterable[Packet], rate_hz: float, true_rate_hz: float) -> Iterator[Packet]:
    """muse-lsl counts samples, and fits the sampling period to their arrival times by recursive
    least squares.
    """
    link, last_number = -1, 0
    for packet in packets:
        size, arrival_s = len(packet.stamps), float(packet.stamps[-1])
        number = round(float(packet.true_s[0]) * true_rate_hz / 12) % _WRAP
        if packet.links != link:
            link, count, began_s, period_s, spread = packet.links, 0, arrival_s, 1 / rate_hz, 1e-4
        elif number != (last_number + 1) % _WRAP:
            count += 12 * (
                number - last_number + 1
            )  # as muse-lsl: two packets too many, and ignores the wrap
        last_number, newest = number, count + size - 1
        spread -= spread**2 * newest**2 / (1 - spread * newest**2)
        period_s += spread * newest * (arrival_s - began_s - newest * period_s)
        yield replace(packet, stamps=began_s + period_s * np.arange(count, count + size))
        count += size
