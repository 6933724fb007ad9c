"""What can go wrong between a sleeper and LSL."""

import math
from dataclasses import dataclass, fields
from typing import Any

from sleeprt.base import InputError

Spell = tuple[float, float]  # when it starts and how long it lasts, in seconds


@dataclass(frozen=True)
class Faults:
    """The field names are the keys of `--faults`."""

    loss: float = 0.0  # share of packets
    drift: float = 0.0  # of the sampling clock, in parts per million
    jitter: float = 0.0  # stamps are late by up to this many milliseconds
    burst: float = 0.0  # packets are held and stamped together, this many seconds at a time
    queue: float = 2.0  # seconds of samples that are buffered during a stall; older ones are lost
    outage: tuple[Spell, ...] = ()  # nothing arrives
    stall: tuple[Spell, ...] = ()  # packets wait in the queue
    disconnect: tuple[Spell, ...] = ()  # the stream goes away and returns
    reboot: tuple[
        Spell, ...
    ] = ()  # as disconnect, but its clock restarts at zero and its channels are reversed
    leadoff: tuple[
        Spell, ...
    ] = ()  # the first channel sits at the rail; a strap finds no beat, and a watch sends zero
    nomotion: tuple[Spell, ...] = ()  # the second stream of a strap or watch goes away and returns
    stepback: tuple[Spell, ...] = ()  # the clock is set back by that many seconds


def parse_faults(text: str) -> dict[str, Any]:
    """Such as `loss=0.02,outage=600+120,outage=3000+120`."""
    defaults = {field.name: field.default for field in fields(Faults)}
    values: dict[str, Any] = {}
    for part in filter(None, text.split(",")):
        name, _, value = part.strip().partition("=")
        if name not in defaults:
            raise InputError(f"No fault {name!r}. Choose from {', '.join(defaults)}.")
        is_spell = defaults[name] == ()
        try:
            numbers = tuple(map(float, value.split("+")))
        except ValueError:
            numbers = ()
        low, high = {"loss": (0, 1), "drift": (-5e5, 1e6)}.get(name, (0, math.inf))
        if len(numbers) != 1 + is_spell or not all(low <= number < high for number in numbers):
            limits = f"from {low:g} to under {high:g}" if high < math.inf else f"of {low:g} or more"
            form = "START+SECONDS, such as 600+120" if is_spell else f"a number {limits}"
            raise InputError(f"The fault {name} is {value!r}; give {form}.")
        values[name] = (*values.get(name, ()), numbers) if is_spell else numbers[0]
    return values
