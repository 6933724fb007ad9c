"""Gather small packets while no answer can be due.

A pass down the pipeline costs far more than a few samples do. This saves three quarters of the CPU.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.limits import JUMP_S, TRACE_HZ

_LONGEST_S = 1.5  # well inside the fail-safe's wait
_STEADY_S = 0.25

Packet = tuple[Floats, Floats | None]  # samples, and maybe their stamps


@dataclass
class PacketState:
    samples: list[Floats] = field(default_factory=list)
    stamps: list[Floats] = field(default_factory=list)
    kept_s: float = 0.0
    passed_stamp_s: float | None = None  # the last stamp that was passed on
    room_s: float | None = 0.0  # how much may be kept; None until the pipeline has been asked


def keep(
    state: PacketState, packet: Packet, rate_hz: float | None, due_in_s: Callable[[], float]
) -> bool:
    """Take a copy, unless the packet could complete a window or its stamps jump.

    `rate_hz` is None for rows that come at any times.
    """
    samples, stamps = packet
    if (stamps is None) != (state.passed_stamp_s is None):
        return False
    if state.room_s is None:
        margin_s = JUMP_S + _STEADY_S if rate_hz else 2 / TRACE_HZ
        state.room_s = min(_LONGEST_S if rate_hz else math.inf, due_in_s() - margin_s)

    stamped_s = math.nan if stamps is None else stamps.item(-1) - (state.passed_stamp_s or 0.0)
    if rate_hz:
        kept_s = state.kept_s + len(samples) / rate_hz
        is_steady = stamps is None or abs(stamped_s - kept_s) <= _STEADY_S
    else:
        kept_s = stamped_s
        is_steady = kept_s >= state.kept_s
    if not is_steady or kept_s >= state.room_s:
        return False

    state.kept_s = kept_s
    state.samples.append(samples.copy())
    if stamps is not None:
        state.stamps.append(stamps.copy())
    return True


def release(state: PacketState, newest: Packet | None = None) -> list[Packet]:
    """What was kept, as one packet, and then the `newest`, which was not."""
    packets: list[Packet] = []
    if state.samples:
        stamps = np.concatenate(state.stamps) if state.stamps else None
        packets.append((np.concatenate(state.samples), stamps))
    state.samples = []
    state.stamps = []
    state.kept_s = 0.0
    state.room_s = 0.0
    if newest:
        packets.append(newest)
        state.passed_stamp_s = None if newest[1] is None else newest[1].item(-1)
        state.room_s = None
    return packets
