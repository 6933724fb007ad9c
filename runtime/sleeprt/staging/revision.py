"""From a model's answers to provisional and final results."""

from dataclasses import dataclass, field

from sleeprt.models.backend import Answers
from sleeprt.sleep.results import Epoch, changed
from sleeprt.sleep.stages import CLASS_NAMES, merge_probabilities

REM_REACH_EPOCHS = 8


def answered(epoch: Epoch, answers: Answers, age: int, classes: int) -> Epoch:
    """The epoch with the model's answer about it, `age` epochs after it ended."""
    if epoch.quality in ("unusable", "gap"):
        return epoch
    names = CLASS_NAMES[classes]
    merit = merged = merge_probabilities(answers.probabilities[age], classes)
    if answers.votes is not None and classes == 5:
        merit = answers.votes[age] + merged / 2  # half a probability only breaks a tie of votes
    probabilities = {
        name: round(value * 1e6) / 1e6 for name, value in zip(names, merged.tolist(), strict=True)
    }
    return changed(epoch, stage=names[merit.argmax()], probabilities=probabilities)


@dataclass
class OpenEpoch:
    epoch: Epoch
    answers: Answers | None = None  # the newest output of the model that covers this epoch
    age: int = 0


@dataclass
class RevisionState:
    open: list[OpenEpoch] = field(default_factory=list)  # not final yet
    after_rem: bool = False
    first_own_epoch: int = 0  # the model has no memory of those before it, so their answers stand


class Reviser:
    def __init__(
        self, lookahead: int, classes: int, rem_rule: str, state: RevisionState | None = None
    ) -> None:
        self._lookahead = lookahead
        self._classes = classes
        self._rem_rule = rem_rule
        self._state = state or RevisionState()
        for entry in self._state.open:  # a damaged state fails now
            self._current(entry)

    def add(self, epoch: Epoch, answers: Answers) -> list[Epoch]:
        """The first answer for this epoch, then the final one for an earlier epoch if it is due."""
        state = self._state
        if not self._lookahead and not state.open:  # with nothing ahead, no REM rule applies
            return [changed(answered(epoch, answers, 0, self._classes), final=True)]
        state.open.append(OpenEpoch(epoch))
        reach = min(len(answers.probabilities), epoch.index + 1 - state.first_own_epoch)
        for age, entry in zip(range(reach), reversed(state.open), strict=False):
            entry.answers = answers
            entry.age = age
        results = [self._current(state.open[-1])] if self._lookahead else []
        if len(state.open) > self._lookahead:
            results.append(self._close())
        return results

    def flush(self) -> list[Epoch]:
        return [self._close() for _ in range(len(self._state.open))]

    def _current(self, entry: OpenEpoch) -> Epoch:
        if entry.answers is None:
            return entry.epoch
        return answered(entry.epoch, entry.answers, entry.age, self._classes)

    def _close(self) -> Epoch:
        state = self._state
        epoch = self._current(state.open.pop(0))
        stage = epoch.stage
        if stage and (
            self._rem_rule == "literal" or (self._rem_rule == "bridge" and state.after_rem)
        ):
            ahead = (self._current(entry).stage for entry in state.open[:REM_REACH_EPOCHS])
            stage = "REM" if "REM" in ahead else stage
        state.after_rem = stage == "REM"
        return changed(epoch, stage=stage, final=True)
