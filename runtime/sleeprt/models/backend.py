"""What runs a model's graph. A backend is shared; each night has a runner with its own state."""

from dataclasses import dataclass
from typing import Protocol

from sleeprt.base.arrays import Floats

BACKENDS = ("auto", "cpu", "cuda", "tensorrt")
INPUTS = ("signal", "present", "state")
OUTPUTS = ("probabilities", "next_state", "votes")  # only an ensemble has the last


@dataclass(frozen=True)
class Answers:
    """One row for each of the newest epochs, newest first."""

    probabilities: Floats
    votes: Floats | None = None


class Runner(Protocol):
    def step(self, signal: Floats, present: Floats) -> Answers: ...

    def read_state(self) -> Floats: ...

    def write_state(self, state: Floats) -> None: ...


class Backend(Protocol):
    name: str

    def new_runner(self, *, main_role_only: bool = False, lookahead: int | None = None) -> Runner:
        """Hints for a faster graph: only the main role will be present, and no answer past
        `lookahead` is read.
        """
