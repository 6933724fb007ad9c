"""One night's use of a model: a frame goes in, and its answers come out with the
epoch's quality.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.state import check_shape, copied
from sleeprt.conditioning.brain import MAYBE_AWAKE
from sleeprt.conditioning.conditioner import Frame, empty_frame
from sleeprt.models.backend import Answers
from sleeprt.models.loading import Model, backend_of, card_of
from sleeprt.sleep.kinds import kind_of
from sleeprt.sleep.sleeps import NightClock
from sleeprt.sleep.stages import W
from sleeprt.sleep.verdicts import Fault, LeadVerdict, Verdict, reason_of


@dataclass(frozen=True)
class Inferred:
    answers: Answers
    quality: str
    reason: str | None
    verdicts: list[LeadVerdict]
    trusted_roles: Collection[str] = ()  # usable and not in doubt, so triggers may act on them


@dataclass
class ModelState:
    memory: Floats | None = None  # the graph's own state, as of the last `update_state`
    was_asleep: bool = False
    clock: NightClock = field(default_factory=NightClock)


class Inference:
    def __init__(
        self, model: Model, state: ModelState, *, main_role_only: bool, lookahead: int | None
    ) -> None:
        self._card = card = card_of(model)
        self._state = state
        self._blank = empty_frame(card.conditioning)
        self._at_rest: Answers | None = (
            None  # cached once steps without signal stop changing the memory
        )
        self._runner = backend_of(model).new_runner(
            main_role_only=main_role_only, lookahead=lookahead
        )
        # The first run allocates and tunes; better now than when the first answer is due.
        self._runner.step(self._blank.signal, self._blank.present)
        self._forget()
        if state.memory is not None:
            check_shape(state.memory, card.state_size)
            self._runner.write_state(state.memory)

    def update_state(self) -> None:
        """The memory may be on a GPU, so it is fetched only when it is needed."""
        self._state.memory = self._runner.read_state()

    def infer_interim(self, frame: Frame) -> Inferred:
        """On a copy of the state, so that the night is the same without interim answers."""
        own, memory, at_rest = self._state, self._runner.read_state(), self._at_rest
        self._state = copied(own)
        found = self.infer(frame)
        self._state, self._at_rest = own, at_rest
        self._runner.write_state(memory)
        return found

    def infer(self, frame: Frame) -> Inferred:
        verdicts = frame.verdicts
        deciding = [lead.verdict for lead in verdicts if lead.role in self._card.staging_roles]
        if all(verdict.quality == "gap" for verdict in deciding):
            return Inferred(self._without_signal(), "gap", Fault.NO_SAMPLES.value, verdicts)
        if not any(verdict.usable for verdict in deciding):
            return Inferred(self._without_signal(), "unusable", reason_of(verdicts), verdicts)
        self._at_rest = None
        answers = self._runner.step(frame.signal, frame.present)
        if not all(0 <= share <= 1.01 for share in answers.probabilities.ravel().tolist()):
            self._forget()
            reason = "the model's output is not finite, or no probability"
            return Inferred(_emptied(answers), "unusable", reason, verdicts)
        verdicts = self._with_burst(verdicts, answers.probabilities.item(0, W))
        quality = "degraded" if (why := reason_of(verdicts)) else "ok"
        return Inferred(answers, quality, why, verdicts, self._trusted_roles(verdicts))

    def keep_time(self, found: Inferred) -> bool:
        """After each epoch.

        True if the model now begins afresh, so that it counts time from about bedtime.
        """
        if not self._card.conditioning.counts_time:
            return False
        has_signal = found.quality in ("ok", "degraded")
        is_asleep = has_signal and found.answers.probabilities.item(0, W) < 0.5
        begins_afresh = self._state.clock.add(has_signal=has_signal, is_asleep=is_asleep)
        if begins_afresh:
            self._forget()
        return begins_afresh

    def _forget(self) -> None:
        self._runner.write_state(np.zeros(self._card.state_size, np.float32))
        self._at_rest = None

    def _trusted_roles(self, verdicts: list[LeadVerdict]) -> list[str]:
        """One good lead is enough, except that a lead with a missing band needs a good one of the
        same kind.
        """
        low_passed = {
            kind_of(lead.role) for lead in verdicts if lead.verdict.fault is Fault.MISSING_BAND
        }
        deciding = [lead for lead in verdicts if lead.role in self._card.staging_roles]
        trusted = [
            lead.role for lead in deciding if lead.verdict.usable and not lead.verdict.in_doubt
        ]
        return trusted if low_passed <= set(map(kind_of, trusted)) else []

    def _without_signal(self) -> Answers:
        """A model with memory still steps, so that it keeps time."""
        if self._at_rest:
            return self._at_rest
        before = self._runner.read_state()
        answers = self._runner.step(self._blank.signal, self._blank.present)
        if not np.isfinite(answers.probabilities).all():
            return _emptied(answers)
        if np.array_equal(before, self._runner.read_state()):
            self._at_rest = answers
        return answers

    def _with_burst(self, verdicts: list[LeadVerdict], awake: float) -> list[LeadVerdict]:
        """A burst of noise looks like waking up, and only the next epochs can tell which it was."""
        noisy = next((lead for lead in verdicts if lead.verdict.burst), None)
        if noisy and self._state.was_asleep and awake > MAYBE_AWAKE:
            named = replace(noisy, verdict=Verdict("degraded", Fault.BURST))
            return [named if lead is noisy else lead for lead in verdicts]
        self._state.was_asleep = awake < 0.5
        return verdicts


def _emptied(answers: Answers) -> Answers:
    return replace(answers, probabilities=answers.probabilities[:0])
