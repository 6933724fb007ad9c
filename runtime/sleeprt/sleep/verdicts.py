"""What is known about a lead's signal.

A verdict is data, and becomes English only where it is shown.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum


class Fault(Enum):
    """Run folders store the names; people see the values."""

    NO_SAMPLES = "no samples"
    LOST_SAMPLES = "lost samples"
    TOO_FEW_SAMPLES = "too few samples"
    NOT_FINITE = "not finite"
    FLAT = "flat"
    CLIPPED = "clipped"
    MAINS = "mains"
    TONE = "a loud steady tone, removed"
    NOISE = "noise"
    BURST = "a burst of noise or movement"
    NO_PULSE = "no pulse"
    MOVEMENT = "movement"
    DRIFT = "only slow drift or breathing, no brain rhythm"
    HEARTBEAT = "a heartbeat (ECG), no brain rhythm"
    SLOW_WAVE = "a pulse or other slow wave, no brain rhythm"
    PERIODIC = "repeats itself, as a calibration signal or a heartbeat does"
    OPEN_INPUT = "featureless noise, as from an open input"
    FEATURELESS = "hardly more than featureless noise"
    UNPROVEN = "as plain as an open input; the next epochs will tell"
    MISSING_BAND = "nothing above about 18 Hz, which tells wake from sleep (a low-pass filter?)"
    GLITCHES = "glitches, repaired"
    DROPOUTS = "short dropouts, repaired"
    STUCK = "the same samples over and over, as from a stuck buffer"
    TOO_REGULAR = "more regular than any heart, as a test signal or a flickering lamp is"
    ECG_ARTEFACT = "a strong heartbeat (ECG) in it"
    FEW_BEATS = "too few heartbeats"
    NO_INTERVALS = "no heart has such intervals, in seconds or in milliseconds"
    NO_RATE = "no heart has such a rate, in beats a minute"
    ODD_BEATS = "missed, extra or early beats, mended"
    IRREGULAR = "a rhythm too irregular to stage, as in atrial fibrillation"
    PACED = "a paced rhythm, or a test signal"
    FROZEN_RATE = "one heart rate for many minutes, as from a frozen sensor or a pacemaker"
    NO_REST = (
        "counts that stay at one value above zero; give those of each row, with 0 for stillness"
    )
    NO_GRAVITY = "no steady gravity in it, as raw acceleration has"

    @classmethod
    def _missing_(cls, value: object) -> "Fault | None":
        return cls.__members__.get(str(value))


@dataclass(frozen=True)
class Verdict:
    quality: str  # ok, degraded, unusable or gap
    fault: Fault | None = None
    burst: bool = field(default=False, compare=False)  # the epoch has a few seconds of loud noise
    in_doubt: bool = field(
        default=False, compare=False
    )  # may not be what its label says; triggers ignore it

    @property
    def usable(self) -> bool:
        return self.quality in ("ok", "degraded")

    @property
    def text(self) -> str:
        return self.fault.value if self.fault else ""


OK = Verdict("ok")
GAP = Verdict("gap", Fault.NO_SAMPLES)


@dataclass(frozen=True)
class LeadVerdict:
    role: str
    label: str
    verdict: Verdict
    replaces: str = ""  # the label of the lead that had this role first


@dataclass(frozen=True)
class Verdicts:
    """Each lead's verdict on one window."""

    epoch: int
    leads: Sequence[LeadVerdict]
    interim: bool = False


@dataclass(frozen=True)
class Alerts:
    """The faults that the fast watch sees now. Valid until the next `Alerts`."""

    leads: Sequence[LeadVerdict] = ()  # those with a fault
    has_no_lead: bool = False  # none that can give a stage is left


def reason_of(leads: Iterable[LeadVerdict]) -> str | None:
    notes: list[str] = []
    bursts: list[str] = []
    for lead in leads:
        if lead.replaces:
            notes.append(f"{lead.replaces}: replaced by {lead.label}")
        if lead.verdict.fault is Fault.BURST:
            bursts.append(f"{lead.label}: {lead.verdict.text}")
        elif lead.verdict.fault:
            notes.append(f"{lead.label}: {lead.verdict.text}")
    return "; ".join((*notes, *bursts)) or None
