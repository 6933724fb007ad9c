"""Conditioning of one role's lead: its quality history, its filter's warm-up, its scale and its
spares.
"""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from sleeprt.base.arrays import Floats
from sleeprt.base.state import copied
from sleeprt.channels.leads import Lead
from sleeprt.conditioning.ecg import EcgCanceller, EcgState
from sleeprt.conditioning.filters import causal_filter
from sleeprt.conditioning.history import QualityHistory
from sleeprt.conditioning.quality import Finding, examine
from sleeprt.conditioning.raw_epochs import RawEpoch
from sleeprt.conditioning.scale import RunningScale
from sleeprt.sleep.card import Band, Conditioning
from sleeprt.sleep.kinds import KINDS, kind_of
from sleeprt.sleep.verdicts import OK, LeadVerdict, Verdict

log = logging.getLogger(__name__)

_EPOCHS_IN_DOUBT = (
    3  # before a doubtful lead is replaced: real EEG can fail the brain rules for a minute
)
GOOD_EPOCHS_TO_RETURN = 10


@dataclass
class LeadState:
    """The lists have an item for the chosen lead, and then one for each spare."""

    place: int = 0  # of the lead in use
    failing: float = 0.0  # at 1 or more, the role may move
    histories: list[QualityHistory] = field(default_factory=list)
    n_good_epochs: list[int] = field(
        default_factory=list
    )  # in a row, of leads above the one in use
    previous: Floats | None = None  # the last epoch, which warms up the filter
    scale: RunningScale = field(default_factory=RunningScale)
    first_scale: RunningScale = field(
        default_factory=RunningScale
    )  # for when the first lead returns
    ecg: EcgState = field(default_factory=EcgState)


class LeadConditioner:
    """The role moves to a spare in the second consecutive epoch in which its lead is unusable.

    It moves back to a higher-ranked lead once that lead has been good for five minutes.
    """

    def __init__(
        self, band: Band, leads: Sequence[Lead], conditioning: Conditioning, state: LeadState
    ) -> None:
        """`leads` has the chosen one, then its spares, best first."""
        self.role = band.role
        self.kind = KINDS[kind_of(band.role)]
        self.state = state
        self.resting: list[LeadVerdict] = []  # the first lead's verdict, while a spare serves
        self._band = band
        self._leads = leads
        self._conditioning = conditioning
        state.place %= len(leads)
        state.histories += [QualityHistory() for _ in leads[len(state.histories) :]]
        state.n_good_epochs += [0 for _ in leads[len(state.n_good_epochs) :]]
        self.canceller = (
            EcgCanceller(conditioning.rate_hz, state.ecg) if conditioning.remove_ecg else None
        )

    @property
    def lead(self) -> Lead:
        return self._leads[self.state.place]

    def choose(self, raw: RawEpoch, taken: Collection[int]) -> None:
        """Move to another lead if that is due. `taken` has the columns of the leads in use."""
        state = self.state
        for place in self._free(taken):
            if state.n_good_epochs[place] >= GOOD_EPOCHS_TO_RETURN and self._is_good(raw, place):
                said = "%r has been good for five minutes; going back to it in epoch %d"
                log.info(said, self._leads[place].label, raw.index)
                self._move_to(place)
                return
        if state.failing < 1:
            return
        if (
            self._examine(raw, state.place, copied(state.histories[state.place])).verdict.quality
            != "unusable"
        ):
            return
        for place in self._free(taken):
            if self._is_good(raw, place):
                said = "%r has failed; going on from %r in epoch %d"
                log.warning(said, self.lead.label, self._leads[place].label, raw.index)
                self._move_to(place)
                return

    def _is_good(self, raw: RawEpoch, place: int) -> bool:
        history = copied(self.state.histories[place])
        return self._examine(raw, place, history, single_epoch=True).verdict == OK

    def _move_to(self, place: int) -> None:
        """Amplitude and ECG artefact differ from lead to lead."""
        state = self.state
        if state.place == 0:
            state.first_scale = state.scale
        state.scale = copied(state.first_scale) if place == 0 else RunningScale()
        state.ecg.moments = None
        state.place = place
        state.failing = 0.0
        state.previous = None
        state.n_good_epochs = [0] * len(self._leads)

    def take(self, raw: RawEpoch, taken: Collection[int]) -> tuple[LeadVerdict, Floats | None]:
        """The verdict on this window, and its filtered samples if they are usable."""
        state = self.state
        verdict, samples = self._examine(raw, state.place, state.histories[state.place])
        filtered = None
        if verdict.usable:
            filtered = causal_filter(
                state.previous, samples, self._band, self._conditioning.epoch_samples
            )
        state.previous = samples if verdict.usable else None
        if len(self._leads) > 1 and not raw.interim:
            self._watch_spares(raw, verdict, taken)
        replaced = self._leads[0].label if state.place else ""
        return LeadVerdict(self.role, self.lead.label, verdict, replaced), filtered

    def _watch_spares(self, raw: RawEpoch, verdict: Verdict, taken: Collection[int]) -> None:
        """One epoch is too little to judge a spare, so their histories start at the lead's first
        unusable epoch.
        """
        state = self.state
        if verdict.quality == "unusable":
            state.failing += 1 / _EPOCHS_IN_DOUBT if verdict.in_doubt else 1
        else:
            state.failing = 0.0
        self.resting = []
        for place in self._free(taken):
            is_better = place < state.place
            if not (state.failing or is_better):
                continue
            found = self._examine(raw, place, state.histories[place]).verdict
            if is_better and found.usable and not found.in_doubt:
                state.n_good_epochs[place] += 1
            else:
                state.n_good_epochs[place] = 0
            if place == 0:
                self.resting = [LeadVerdict("", self._leads[0].label, found)]

    def _free(self, taken: Collection[int]) -> list[int]:
        return [place for place, lead in enumerate(self._leads) if lead.column not in taken]

    def _examine(
        self, raw: RawEpoch, place: int, history: QualityHistory, *, single_epoch: bool = False
    ) -> Finding:
        top_hz = self._conditioning.rate_hz / 2
        return examine(
            *raw.trace(self._leads[place]),
            self.kind,
            history,
            top_hz=top_hz,
            single_epoch=single_epoch,
        )
