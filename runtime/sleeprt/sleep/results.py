"""What a night gives: an answer about an epoch, a change of a trigger, a cue, a mark."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any


@dataclass(frozen=True)
class Epoch:
    """One answer about 30 s of signal.

    Attributes:
        index: Counted from 0. An interim answer has that of the epoch in progress.
        onset_s: Seconds from the first sample.
        time: The onset as a time of day, if the start is known.
        stage: None where the quality is "unusable" or "gap".
        probabilities: The hypnodensity: one for each class. None where there is no stage.
        final: Each epoch has one final answer. With a look-ahead, a provisional one comes first.
        quality: "ok", "degraded", "unusable" or "gap".
        latency_ms: From taking in the last samples to the first answer.
        reason: Why the quality is not "ok".
        interim: An estimate between two epochs' ends, as `hop_s` asks for.
        triggers: The names of the triggers that are on once this answer is known.
        heart_rate_bpm: The epoch's mean, from a heart model.

    >>> epoch = sleeprt.Stager(channels=["C4-M1"], rate_hz=200).push(eeg)[0]
    >>> epoch.index, epoch.stage, epoch.final
    (0, 'W', True)
    """

    index: int
    onset_s: float
    time: datetime | None
    stage: str | None
    probabilities: dict[str, float] | None
    final: bool
    quality: str
    latency_ms: float = 0.0
    reason: str | None = None
    interim: bool = False
    triggers: list[str] = field(default_factory=list)
    heart_rate_bpm: float | None = None
    _is_of_heart: bool = field(default=False, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The object on a JSONL line.

        >>> sleeprt.Stager(channels=["C4-M1"], rate_hz=200).push(eeg)[1].to_dict()["onset_s"]
        30.0
        """
        return {
            "epoch": self.index,
            "onset_s": self.onset_s,
            "time": self.time and self.time.isoformat(),
            "stage": self.stage,
            "probabilities": self.probabilities,
            "final": self.final,
            "quality": self.quality,
            "latency_ms": self.latency_ms,
            "reason": self.reason,
            "interim": self.interim,
            "triggers": self.triggers,
            **({"heart_rate_bpm": self.heart_rate_bpm} if self._is_of_heart else {}),
        }


def changed(epoch: Epoch, **fields: Any) -> Epoch:
    """As `dataclasses.replace`, in a tenth of the time: every answer goes through it twice."""
    copy = object.__new__(Epoch)
    copy.__dict__.update(epoch.__dict__, **fields)
    return copy


def with_heart_rate(epoch: Epoch, heart_rate_bpm: float | None) -> Epoch:
    return changed(epoch, heart_rate_bpm=heart_rate_bpm, _is_of_heart=True)


def epoch_from_dict(line: dict[str, Any]) -> Epoch:
    known = {key: value for key, value in line.items() if key in Epoch.__dataclass_fields__}
    known.update(index=line["epoch"], time=line["time"] and datetime.fromisoformat(line["time"]))
    return Epoch(**{**known, "_is_of_heart": "heart_rate_bpm" in line})


@dataclass(frozen=True)
class TriggerChange:
    trigger: str
    on: bool
    at_s: float  # from the first sample
    cause: str = ""  # why it went off


@dataclass(frozen=True)
class Cue:
    """One event of a cue's rule, from `Stager.take_cues`.

    Attributes:
        cue: The rule's name.
        at_s: When it should reach the ear, in seconds from the first sample.
        sham: It is to be logged, and not played.
        sound: A file's name, if the rule has any. A sham names the file that it would have played.
        volume: The share of the sound's own level, if the rule has `volume=`.
        block: "on" or "off", if the rule has `block=`. A cue in an off block is a sham.
    >>> sleeprt.Cue("click", 95.5).sham
    False
    """

    cue: str
    at_s: float
    sham: bool = False
    sound: str | None = None
    volume: float | None = None
    block: str | None = None


@dataclass(frozen=True)
class PlannedCue:
    """Decided now, for a moment that is still to come."""

    cue: Cue


@dataclass(frozen=True)
class CueOutcome:
    cue: Cue
    played: bool | None = (
        False  # whether sleeprt played its sound; None if a crash left that unknown
    )
    dropped: str = ""  # why it was not given


MARK_KINDS = ("lights_off", "lights_on", "pause", "resume", "note")


@dataclass(frozen=True)
class Mark:
    kind: str  # one of MARK_KINDS; pause and resume apply to the cues
    at_s: float
    text: str = ""
    by: str = ""  # page or marker


@dataclass(frozen=True)
class Arousal:
    at_s: float
