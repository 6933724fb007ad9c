"""All that an output is told of a night. No output sees the pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from sleeprt.base.arrays import Floats
from sleeprt.base.results import Cue, CueOutcome, Epoch, Mark, TriggerChange
from sleeprt.base.state import State
from sleeprt.base.verdicts import LeadVerdict
from sleeprt.channels.leads import Montage
from sleeprt.conditioning.raw_epochs import RawEpoch
from sleeprt.models.loading import Model
from sleeprt.sources.source import Channel, Groups
from sleeprt.staging.request import Settings


@dataclass(frozen=True)
class Setup:
    """What stays the same through a night."""

    model: Model
    settings: Settings
    channels: Sequence[Channel]
    montage: Montage  # the leads that were chosen first
    groups: Groups  # the columns of each of an epoch's windows


@dataclass(frozen=True)
class Snapshot:
    """A night between two epochs."""

    next_epoch: int
    revision: State
    arrays: dict[str, Floats]
    triggers: State = field(default_factory=dict)
    clock: State = field(default_factory=dict)  # a live night's start, and the readings of its sender's clock

    def facts(self) -> State:
        """All but the arrays, under the names that they are stored by."""
        return {
            "next_epoch": self.next_epoch,
            "revision": self.revision,
            "triggers": self.triggers,
            "clock": self.clock,
        }

    @staticmethod
    def from_facts(facts: State, arrays: dict[str, Floats]) -> "Snapshot":
        return Snapshot(int(facts["next_epoch"]), facts["revision"], arrays, facts.get("triggers", {}), facts["clock"])


@dataclass(frozen=True)
class Alerts:
    """The faults that the fast watch sees now. Valid until the next `Alerts`."""

    leads: Sequence[LeadVerdict] = ()  # the leads with a fault
    has_no_lead: bool = False  # none that can give a stage is left


@dataclass(frozen=True)
class Step:
    """What became known at one moment: a window's answers, a trigger's change, or only the current state."""

    at_s: float  # from the first sample
    results: Sequence[Epoch] = ()
    raw: RawEpoch | None = None  # the window that was answered; for a tick, the open epoch so far
    montage: Montage = field(default_factory=dict)  # the leads in use
    verdicts: Sequence[LeadVerdict] = ()
    changes: Sequence[TriggerChange] = ()
    triggers_on: Sequence[str] = ()
    alerts: Alerts | None = None  # set only when they have changed
    arousals_s: Sequence[float] = ()  # their onsets
    planned: Sequence[Cue] = ()  # decided now, for a moment still to come
    cues: Sequence[CueOutcome] = ()  # whose moment has come, or that were dropped
    marks: Sequence[Mark] = ()
    times_s: Sequence[float] = ()  # spent in each of the pipeline's STEP_NAMES
    overdue: Sequence[tuple[Floats, Floats]] = ()  # samples, with their times, that came too late to be staged
    snapshot: Snapshot | None = None  # where a live night can go on from

    @property
    def is_empty(self) -> bool:
        return not any(
            (self.results, self.raw, self.changes, self.alerts, self.arousals_s, self.planned, self.cues, self.marks)
        )

    @property
    def closed(self) -> RawEpoch | None:
        """The epoch that ended, unless this is an interim answer."""
        return None if self.raw is None or self.raw.interim else self.raw
