"""All that a pipeline remembers."""

from dataclasses import dataclass, field

from sleeprt.acting.cues import CueState
from sleeprt.acting.triggers import TriggersState
from sleeprt.acting.watch import WatchState
from sleeprt.conditioning.conditioner import ConditionerState
from sleeprt.staging.inference import ModelState
from sleeprt.staging.revision import RevisionState
from sleeprt.timeline.grid import TimelineState


@dataclass
class PipelineState:
    next_epoch: int = 0
    conditioner: ConditionerState = field(default_factory=ConditionerState)
    model: ModelState = field(default_factory=ModelState)
    revision: RevisionState = field(default_factory=RevisionState)
    triggers: TriggersState = field(default_factory=TriggersState)
    cues: dict[str, CueState] = field(default_factory=dict)
    # These two hold the open epoch. Without them, a night goes on from the start of the next.
    watch: WatchState = field(default_factory=WatchState)
    timelines: list[TimelineState] = field(default_factory=list)

    def forget_model(self) -> None:
        """For going on with another model, or other leads. The answers that are open stand."""
        self.conditioner = ConditionerState()
        self.model = ModelState()
        self.revision.first_own_epoch = self.next_epoch
        self.watch.leads = {}
        self.watch.waiting = []
        self.watch.unproven = None
