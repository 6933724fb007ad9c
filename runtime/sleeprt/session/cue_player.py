"""Give each cue at its moment: a marker, and its sound."""

import threading
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sleeprt.sleep.results import Cue, CueOutcome
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.replay import CueQueue

if TYPE_CHECKING:
    from sleeprt.outputs.audio import Speaker, Voice

LATEST_S = 0.02  # a cue that cannot come within this of its moment is dropped
_SOUND_KNOWN_S = 0.3  # this long after its moment, a sound that has not begun counts as not played


@dataclass(eq=False)
class _Timed:
    cue: Cue
    moment_s: float
    voice: "Voice | None"
    outcome: str | None = (
        None  # None while it waits, empty if it was given, or else why it was dropped
    )


class CuePlayer(CueQueue):
    """`moment_of` converts seconds from the first sample to `time.perf_counter`, or gives None
    outside real time.

    Then a cue is only marked and logged, as in any replay.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        moment_of: Callable[[float], float | None],
        mark: Callable[[Cue], None],
        speaker: "Speaker | None",
    ) -> None:
        super().__init__(pipeline)
        self._moment_of, self._mark, self._speaker = moment_of, mark, speaker
        self._timed: list[_Timed] = []
        self._changed, self._is_closed = threading.Condition(), False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _add(self, cue: Cue) -> list[CueOutcome]:
        if (moment_s := self._moment_of(cue.at_s)) is None:
            return super()._add(cue)
        speaker = self._speaker if cue.sound else None
        if moment_s - (speaker.latency_s if speaker else 0.0) < time.perf_counter() - LATEST_S / 2:
            return [CueOutcome(cue, dropped="too late")]
        with self._changed:
            self._timed.append(
                _Timed(cue, moment_s, speaker.play(cue, moment_s) if speaker else None)
            )
            self._changed.notify()
        return []

    def _run(self) -> None:
        with self._changed:
            while not self._is_closed:
                soonest = min(
                    (each for each in self._timed if each.outcome is None),
                    key=lambda each: each.moment_s,
                    default=None,
                )
                wait_s = soonest.moment_s - time.perf_counter() if soonest else None
                if soonest is None or wait_s is None or wait_s > 0:
                    self._changed.wait(wait_s)
                elif wait_s < -LATEST_S and not (soonest.voice and soonest.voice.has_begun):
                    soonest.outcome = "too late"
                    if soonest.voice:
                        soonest.voice.stop()
                else:
                    soonest.outcome = ""
                    self._mark(soonest.cue)

    def _due(self, now_s: float) -> list[CueOutcome]:
        replayed = super()._due(now_s)
        for outcome in replayed:
            self._mark(outcome.cue)
        return replayed + self._settled(time.perf_counter() - _SOUND_KNOWN_S)

    def _settled(self, heard_by_s: float) -> list[CueOutcome]:
        with self._changed:
            done = [
                each
                for each in self._timed
                if each.outcome is not None
                and (not each.voice or each.voice.has_begun or each.moment_s < heard_by_s)
            ]
            self._timed = [each for each in self._timed if each not in done]
        for each in done:
            if (
                each.voice and not each.voice.has_begun
            ):  # it is logged as not played, so it must not start late
                each.voice.stop()
        return [
            CueOutcome(
                e.cue, bool(e.voice and e.voice.has_begun and not e.cue.sham), e.outcome or ""
            )
            for e in done
        ]

    def _drop(self, names: Collection[str], cause: str) -> list[CueOutcome]:
        if self._speaker:
            self._speaker.stop(names)
        with self._changed:
            for each in (
                each for each in self._timed if each.cue.cue in names and each.outcome is None
            ):
                each.outcome = "" if each.voice and each.voice.has_begun else cause
                if not each.outcome:
                    self._mark(each.cue)
        return super()._drop(names, cause) + self._settled(float("inf"))

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()
        self._thread.join()
