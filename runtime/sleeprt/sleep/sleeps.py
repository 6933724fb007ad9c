"""What a night is. One definition serves the models' clock, the report and a resume."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from sleeprt.sleep.stages import EPOCH_S

SUSTAINED_EPOCHS = 20  # ten unbroken minutes of sleep
PARTING_EPOCHS = 360  # three hours with no sustained sleep part one sleep from the next
PARTING_S = PARTING_EPOCHS * EPOCH_S
LONGEST_NAP_EPOCHS = 180  # a sleep of under 90 minutes is a nap

BEDTIME_EPOCHS = 60  # a model that counts time sees at most about half an hour before sleep
AWAKE_EPOCHS = (
    10  # it begins afresh only after five minutes with no sleep, so never as someone drops off
)
LONGEST_NIGHT_EPOCHS = 1500  # or after so long: without motion, it can take a quiet day for sleep


@dataclass(frozen=True)
class Sleep:
    """From the first epoch of sustained sleep to the end of the last."""

    first: int
    end: int
    n_asleep: int

    @property
    def is_nap(self) -> bool:
        return self.n_asleep < LONGEST_NAP_EPOCHS


def find_sleeps(is_asleep: Sequence[bool]) -> list[Sleep]:
    """The sleeps of a recording, in order. An epoch with no stage is not asleep."""
    spans: list[list[int]] = []
    end = 0
    for asleep, run in groupby(is_asleep):
        first = end
        end = first + len(list(run))
        if not asleep or end - first < SUSTAINED_EPOCHS:
            continue
        if spans and first - spans[-1][1] < PARTING_EPOCHS:
            spans[-1][1] = end
        else:
            spans.append([first, end])
    return [Sleep(first, end, sum(is_asleep[first:end])) for first, end in spans]


@dataclass
class NightClock:
    """Says when a model that counts time must begin afresh, so that it counts from about bedtime.

    Nobody knows bedtime until sleep has begun. So while the wearer is awake, the count begins again
    every half hour.
    """

    n_counted: int = 0  # epochs since the model began
    n_asleep: int = 0  # in a row
    n_awake: int = 0  # in a row, with those that have no signal
    n_until_parting: int = 0  # above zero while a sleep goes on

    def add(self, *, has_signal: bool, is_asleep: bool) -> bool:
        """Count an epoch. True if the next one is the model's first."""
        if not self.n_counted and not has_signal:
            return True
        self.n_counted += 1
        if is_asleep:
            self.n_asleep += 1
            self.n_awake = 0
        else:
            self.n_asleep = 0
            self.n_awake += 1

        if self.n_asleep >= SUSTAINED_EPOCHS:
            self.n_until_parting = PARTING_EPOCHS
        elif self.n_until_parting:
            self.n_until_parting -= 1

        is_night = self.n_until_parting > 0 and self.n_counted <= LONGEST_NIGHT_EPOCHS
        if is_night or self.n_counted < BEDTIME_EPOCHS or self.n_awake < AWAKE_EPOCHS:
            return False
        self.n_counted = 0
        self.n_until_parting = 0
        return True
