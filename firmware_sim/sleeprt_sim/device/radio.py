"""A device's link: packets, a finite queue, and the stamps that the receiving end gives them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sleeprt.base import Floats
from sleeprt_sim.device.faults import Faults, Spell


@dataclass(frozen=True)
class Packet:
    samples: Floats
    stamps: Floats  # seconds on the device's clock
    sent_s: float  # the true time at which it leaves
    true_s: Floats  # the true times of its samples, for checks
    links: int = 0  # how many times the stream has gone away
    boots: int = 0


def _inside(spells: Iterable[Spell], time_s: float) -> Spell | None:
    for spell in spells:
        if spell[0] <= time_s < spell[0] + spell[1]:
            return spell
    return None


def transmit(
    pieces: Iterable[tuple[Floats, Floats]],
    packet_samples: int,
    faults: Faults,
    rng: np.random.Generator,
) -> Iterator[Packet]:
    breaks = (*faults.disconnect, *faults.reboot)
    for samples, times_s in pieces:
        for first in range(0, len(times_s), packet_samples):
            true_s = times_s[first : first + packet_samples]
            made_s = sent_s = float(true_s[-1])
            lost, delay_s = rng.random() < faults.loss, rng.random() * faults.jitter / 1000
            if stall := _inside(faults.stall, made_s):
                sent_s = sum(stall)
                lost |= sent_s - made_s > faults.queue
            if lost or _inside((*faults.outage, *breaks), made_s):
                continue
            if faults.burst:
                sent_s = math.ceil(sent_s / faults.burst) * faults.burst
            # A held packet is stamped when it arrives, and its samples are dated back from that.
            stamps = true_s + (sent_s - made_s + delay_s)
            links = boots = 0
            if breaks or faults.stepback:
                booted_s = [sum(spell) for spell in faults.reboot if spell[0] <= made_s]
                stamps -= max(booted_s, default=0) + sum(
                    back_s for at_s, back_s in faults.stepback if at_s <= made_s
                )
                links, boots = sum(start_s <= made_s for start_s, _ in breaks), len(booted_s)
            yield Packet(
                samples[first : first + packet_samples],
                stamps,
                sent_s + delay_s,
                true_s,
                links,
                boots,
            )
