"""Which part of a recording is the night: its longest sleep, between the lights or the ends of the
signal.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from sleeprt.hypnograms.lights import Lights
from sleeprt.sleep.results import Mark
from sleeprt.sleep.sleeps import PARTING_EPOCHS, PARTING_S, SUSTAINED_EPOCHS, Sleep, find_sleeps
from sleeprt.sleep.stages import EPOCH_S

_MOST_SLEEP_CUT_EPOCHS = (
    120  # a mark that would leave out over an hour of the sleep was made in passing
)


@dataclass(frozen=True)
class Switches:
    """Each time that the lights were marked off and on, in seconds from the first sample."""

    offs_s: Sequence[float] = ()
    ons_s: Sequence[float] = ()

    @staticmethod
    def of(lights: Lights) -> "Switches":
        off_s, on_s = lights
        return Switches([] if off_s is None else [off_s], [] if on_s is None else [on_s])

    def or_else(self, other: "Switches") -> "Switches":
        return Switches(self.offs_s or other.offs_s, self.ons_s or other.ons_s)


def marked_switches(marks: Sequence[Mark]) -> Switches:
    offs_s = [mark.at_s for mark in marks if mark.kind == "lights_off"]
    ons_s = [mark.at_s for mark in marks if mark.kind == "lights_on"]
    return Switches(offs_s, ons_s)


@dataclass(frozen=True)
class TimeInBed:
    first: int  # epochs, counted from the first sample
    end: int
    lights: Lights = (None, None)  # those that set it
    has_bedtime: bool = True  # false after a day awake, when nothing tells the time of going to bed
    notes: Sequence[str] = field(default_factory=list)


def time_in_bed(
    stages: Sequence[str | None],
    switches: Switches,
    clock: Callable[[float], str],
    given: Lights = (None, None),
) -> TimeInBed:
    """`stages` begin at the first sample.

    `given` lights are the user's word, and always hold. `clock` is for notes.
    """
    is_asleep = [stage not in (None, "W") for stage in stages]
    given_first = _epoch_at(given[0], 0)
    given_end = _epoch_at(given[1], len(stages))
    is_asleep = [asleep and given_first <= at < given_end for at, asleep in enumerate(is_asleep)]

    sleeps = find_sleeps(is_asleep)
    main = max(sleeps, key=lambda sleep: sleep.n_asleep, default=None)
    notes = []
    first, end, has_bedtime = 0, len(stages), True
    off_s, on_s = min(switches.offs_s, default=None), max(switches.ons_s, default=None)
    if main:
        earlier_end = max((sleep.end for sleep in sleeps if sleep.end <= main.first), default=0)
        later_first = min(
            (sleep.first for sleep in sleeps if sleep.first >= main.end), default=len(stages)
        )
        n_before, has_bedtime = _margin(stages[earlier_end : main.first][::-1])
        n_after, _ = _margin(stages[main.end : later_first])
        first, end = main.first - n_before, main.end + n_after

        # Marks that lie hours from this sleep are another's.
        near_s = (main.first * EPOCH_S - PARTING_S, main.end * EPOCH_S + PARTING_S)
        is_alone = len(sleeps) == 1
        off_s = min(
            (at_s for at_s in switches.offs_s if is_alone or near_s[0] <= at_s <= near_s[1]),
            default=None,
        )
        on_s = max(
            (at_s for at_s in switches.ons_s if is_alone or near_s[0] <= at_s <= near_s[1]),
            default=None,
        )
        if given[0] is None and off_s is not None:
            cut = _epoch_at(off_s, 0)
            if _is_stray(sum(is_asleep[main.first : min(cut, main.end)]), main):
                notes.append(
                    f"Lights off at {clock(off_s)} is ignored, since much of the sleep came "
                    "before it."
                )
                off_s = None
        if given[1] is None and on_s is not None:
            cut = _epoch_at(on_s, 0)
            if _is_stray(sum(is_asleep[max(cut, main.first) : main.end]), main):
                notes.append(
                    f"Lights on at {clock(on_s)} is ignored, since much of the sleep came after it."
                )
                on_s = None

    if on_s is not None and any(on_s <= at_s <= end * EPOCH_S for at_s in switches.offs_s):
        on_s = None  # they went off again
    off_s = off_s if given[0] is None else given[0]
    on_s = on_s if given[1] is None else given[1]

    has_bedtime = has_bedtime or off_s is not None
    if not has_bedtime:
        notes.append(
            "Over three hours awake came before sleep, and no lights off: the latencies to sleep "
            "are unknown."
        )
    first = _epoch_at(off_s, first)
    end = min(_epoch_at(on_s, end), len(stages))
    left_out = [
        _other_sleep(sleep, clock) for sleep in sleeps if sleep.end <= first or sleep.first >= end
    ]
    return TimeInBed(first, end, (off_s, on_s), has_bedtime, left_out + notes)


def _epoch_at(at_s: float | None, default: int) -> int:
    """The first epoch whose middle is not before this moment."""
    if at_s is None:
        return default
    return max(0, math.ceil(at_s / EPOCH_S - 0.5))


def _margin(stages: Sequence[str | None]) -> tuple[int, bool]:
    """How many of the epochs beside a sleep, nearest first, are in bed.

    False if they run on into the day.
    """
    n_in_bed = 0
    for at, stage in enumerate(stages):
        if at - n_in_bed >= PARTING_EPOCHS:  # so long with no signal
            break
        if stage:
            n_in_bed = at + 1
    if n_in_bed <= PARTING_EPOCHS:
        return n_in_bed, True

    # The day is left out, but not the broken sleep with which a night begins and ends.
    n_in_bed = 0
    for at, stage in enumerate(stages):
        if at - n_in_bed >= SUSTAINED_EPOCHS:
            break
        if stage not in (None, "W"):
            n_in_bed = at + 1
    return n_in_bed, False


def _is_stray(n_cut: int, sleep: Sleep) -> bool:
    """Whether a mark that would leave out so many epochs of this sleep cannot be its beginning or
    its end.
    """
    return n_cut >= SUSTAINED_EPOCHS and (
        n_cut > _MOST_SLEEP_CUT_EPOCHS or 2 * n_cut > sleep.n_asleep
    )


def _other_sleep(sleep: Sleep, clock: Callable[[float], str]) -> str:
    name = "A nap" if sleep.is_nap else "Another sleep"
    hours = f"{clock(sleep.first * EPOCH_S)} to {clock(sleep.end * EPOCH_S)}"
    return (
        f"{name} from {hours}, with {sleep.n_asleep * EPOCH_S / 60:g} min asleep, is not in these "
        "figures."
    )
