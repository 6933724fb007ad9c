"""From a model's answers to provisional and final results."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import Any

from sleeprt.base.results import Epoch, changed, epoch_from_dict
from sleeprt.base.stages import CLASS_NAMES, merge_probabilities
from sleeprt.models.backend import Answers

REM_REACH_EPOCHS = 8


def answered(epoch: Epoch, answers: Answers, age: int, classes: int) -> Epoch:
    """The epoch with the model's answer about it, `age` epochs after it ended."""
    if epoch.quality in ("unusable", "gap"):
        return epoch
    names = CLASS_NAMES[classes]
    merged = merge_probabilities(answers.probabilities[age], classes)
    # Half a probability never outweighs a vote, so it only breaks ties.
    merit = merged if answers.votes is None or classes != 5 else answers.votes[age] + merged / 2
    probabilities = {name: round(value * 1e6) / 1e6 for name, value in zip(names, merged.tolist(), strict=True)}
    return changed(epoch, stage=names[merit.argmax()], probabilities=probabilities)


@dataclass
class _Open:
    epoch: Epoch
    answers: Answers | None = None  # the newest model output that covers this epoch
    age: int = 0


class Reviser:
    def __init__(self, lookahead: int, classes: int, rem_rule: str) -> None:
        self._lookahead, self._classes, self._rem_rule = lookahead, classes, rem_rule
        self._open: deque[_Open] = deque()
        self._after_rem = False
        self.first_own_epoch = 0  # the model has no memory of those before it, so their answers stand

    def add(self, epoch: Epoch, answers: Answers) -> list[Epoch]:
        """The first answer for this epoch, then the final one for an earlier epoch if it is due."""
        if not self._lookahead and not self._open:  # with nothing ahead, no REM rule applies
            return [changed(answered(epoch, answers, 0, self._classes), final=True)]
        self._open.append(_Open(epoch))
        reach = min(len(answers.probabilities), epoch.index + 1 - self.first_own_epoch)
        for age, entry in enumerate(islice(reversed(self._open), reach)):
            entry.answers, entry.age = answers, age
        first = [self._current(self._open[-1])] if self._lookahead else []
        return [*first, self._close()] if len(self._open) > self._lookahead else first

    def flush(self) -> list[Epoch]:
        return [self._close() for _ in range(len(self._open))]

    def _current(self, entry: _Open) -> Epoch:
        return answered(entry.epoch, entry.answers, entry.age, self._classes) if entry.answers else entry.epoch

    def _close(self) -> Epoch:
        epoch = self._current(self._open.popleft())
        applies = self._rem_rule == "literal" or (self._rem_rule == "bridge" and self._after_rem)
        ahead = (self._current(entry).stage for entry in islice(self._open, REM_REACH_EPOCHS))
        stage = "REM" if applies and epoch.stage and "REM" in ahead else epoch.stage
        self._after_rem = stage == "REM"
        return changed(epoch, stage=stage, final=True)

    def snapshot(self) -> dict[str, Any]:
        return {
            "open": [self._current(entry).to_dict() for entry in self._open],
            "after_rem": self._after_rem,
            "first_own_epoch": self.first_own_epoch,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._open = deque(_Open(epoch_from_dict(line)) for line in snapshot["open"])
        self._after_rem, self.first_own_epoch = snapshot["after_rem"], int(snapshot.get("first_own_epoch", 0))

    def retime(self, time_at: Callable[[float], datetime | None]) -> None:
        """A stored time has only its offset, and not its zone."""
        for entry in self._open:
            entry.epoch = changed(entry.epoch, time=time_at(entry.epoch.onset_s))
