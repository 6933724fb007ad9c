"""One night's use of a model: a frame goes in, and its answers come out with the epoch's quality."""

from collections.abc import Collection, Mapping
from dataclasses import astuple, dataclass, replace

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.kinds import kind_of
from sleeprt.base.sleeps import BEDTIME_EPOCHS, PARTING_EPOCHS, NightClock
from sleeprt.base.stages import W
from sleeprt.base.verdicts import Fault, LeadVerdict, Verdict, reason_of
from sleeprt.conditioning.brain import MAYBE_AWAKE
from sleeprt.conditioning.conditioner import Frame, empty_frame
from sleeprt.models.backend import Answers
from sleeprt.models.loading import Model, backend_of, card_of


@dataclass(frozen=True)
class Inferred:
    answers: Answers
    quality: str
    reason: str | None
    verdicts: list[LeadVerdict]
    trusted_roles: Collection[str] = ()  # usable and not in doubt, so triggers may act on them


class Inference:
    def __init__(self, model: Model, *, main_role_only: bool, lookahead: int | None) -> None:
        self._staging_roles, self._blank = card_of(model).staging_roles, empty_frame(card_of(model).conditioning)
        self._runner = backend_of(model).new_runner(main_role_only=main_role_only, lookahead=lookahead)
        self._was_asleep = False
        self._clock = NightClock() if card_of(model).conditioning.counts_time else None
        self._at_rest: Answers | None = None  # cached once steps without signal stop changing the state
        # The first run allocates and tunes; better now than when the first answer is due.
        self._runner.step(self._blank.signal, self._blank.present, remember=False)

    def infer(self, frame: Frame, *, remember: bool) -> Inferred:
        verdicts = frame.verdicts
        deciding = [lead.verdict for lead in verdicts if lead.role in self._staging_roles]
        if not any(verdict.usable for verdict in deciding):
            is_gap = all(verdict.quality == "gap" for verdict in deciding)
            quality, reason = ("gap", Fault.NO_SAMPLES.value) if is_gap else ("unusable", reason_of(verdicts))
            return Inferred(self._without_signal(remember), quality, reason, verdicts)
        self._at_rest = None
        answers = self._runner.step(frame.signal, frame.present, remember=remember)
        if not all(0 <= share <= 1.01 for share in answers.probabilities.ravel().tolist()):
            if remember:
                self._forget()
            none = replace(answers, probabilities=answers.probabilities[:0])
            return Inferred(none, "unusable", "the model's output is not finite, or no probability", verdicts)
        verdicts = self._with_burst(verdicts, answers.probabilities.item(0, W), remember)
        reason = reason_of(verdicts)
        return Inferred(answers, "degraded" if reason else "ok", reason, verdicts, self._trusted_roles(verdicts))

    def keep_time(self, found: Inferred) -> bool:
        """After each epoch. True if the model now begins afresh, so that it counts time from about bedtime."""
        if self._clock is None:
            return False
        has_signal = found.quality in ("ok", "degraded")
        is_asleep = has_signal and found.answers.probabilities.item(0, W) < 0.5
        begins_afresh = self._clock.add(has_signal=has_signal, is_asleep=is_asleep)
        if begins_afresh:
            self._forget()
        return begins_afresh

    def _forget(self) -> None:
        self._runner.write_state(np.zeros_like(self._runner.read_state()))
        self._at_rest = None

    def _trusted_roles(self, verdicts: list[LeadVerdict]) -> list[str]:
        """One good lead is enough, except that a lead with a missing band needs a good one of the same kind."""
        low_passed = {kind_of(lead.role) for lead in verdicts if lead.verdict.fault is Fault.MISSING_BAND}
        deciding = [lead for lead in verdicts if lead.role in self._staging_roles]
        trusted = [lead.role for lead in deciding if lead.verdict.usable and not lead.verdict.in_doubt]
        return trusted if low_passed <= set(map(kind_of, trusted)) else []

    def _without_signal(self, remember: bool) -> Answers:
        """A model with memory still steps, so that it keeps time."""
        if self._at_rest:
            return self._at_rest
        before = self._runner.read_state()
        answers = self._runner.step(self._blank.signal, self._blank.present, remember=remember)
        if not np.isfinite(answers.probabilities).all():
            return replace(answers, probabilities=answers.probabilities[:0])
        if remember and np.array_equal(before, self._runner.read_state()):
            self._at_rest = answers
        return answers

    def _with_burst(self, verdicts: list[LeadVerdict], awake: float, remember: bool) -> list[LeadVerdict]:
        """A burst of noise looks like waking up, and only the next epochs can tell which it was."""
        noisy = next((lead for lead in verdicts if lead.verdict.burst), None)
        if noisy and self._was_asleep and awake > MAYBE_AWAKE:
            named = replace(noisy, verdict=Verdict("degraded", Fault.BURST))
            return [named if lead is noisy else lead for lead in verdicts]
        if remember:
            self._was_asleep = awake < 0.5
        return verdicts

    def snapshot(self) -> dict[str, Floats]:
        arrays = {"state": self._runner.read_state(), "was_asleep": np.array(self._was_asleep, float)}
        if self._clock:
            arrays["night_clock"] = np.array(astuple(self._clock), float)
        return arrays

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        self._runner.write_state(arrays["state"])
        self._was_asleep = bool(arrays.get("was_asleep", False))
        if self._clock:
            # A night that was saved without its clock is taken to be under way.
            under_way = astuple(NightClock(BEDTIME_EPOCHS, n_until_parting=PARTING_EPOCHS))
            self._clock = NightClock(*map(int, arrays.get("night_clock", under_way)))
