"""Conditioning of one role's lead: its quality history, its filter's warm-up, its scale and its spares."""

import logging
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.card import Band, Conditioning
from sleeprt.base.kinds import KINDS, kind_of
from sleeprt.base.verdicts import OK, LeadVerdict, Verdict
from sleeprt.channels.leads import Lead
from sleeprt.conditioning.ecg import EcgCanceller
from sleeprt.conditioning.filters import causal_filter
from sleeprt.conditioning.history import QualityHistory
from sleeprt.conditioning.quality import Finding, examine
from sleeprt.conditioning.raw_epochs import RawEpoch
from sleeprt.conditioning.scale import RunningScale

log = logging.getLogger(__name__)

_EPOCHS_IN_DOUBT = 3  # before a doubtful lead is replaced: real EEG can fail the brain rules for a minute
GOOD_EPOCHS_TO_RETURN = 10


class LeadConditioner:
    """The role moves to a spare in the second consecutive epoch in which its lead is unusable.

    It moves back to a higher-ranked lead once that lead has been good for five minutes.
    """

    def __init__(self, band: Band, leads: Sequence[Lead], conditioning: Conditioning) -> None:
        """`leads` has the chosen one, then its spares, best first."""
        self.role, self.kind = band.role, KINDS[kind_of(band.role)]
        self.lead = leads[0]
        self.resting: list[LeadVerdict] = []  # the first lead's verdict, while a spare serves
        self._band, self._leads, self._conditioning = band, leads, conditioning
        self._histories = {lead: QualityHistory() for lead in leads}
        self._failing = 0.0  # at 1 or more, the role may move
        self._good_epochs = dict.fromkeys(leads, 0)  # consecutive, for each lead ranked above the one in use
        self._first_scale: RunningScale | None = None  # kept for when the first lead returns
        self._previous: Floats | None = None
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Amplitude and ECG artefact differ from lead to lead."""
        kept = self._first_scale if self.lead is self._leads[0] else None
        self.scale = kept or RunningScale(self._conditioning.scale_epochs)
        self.canceller = EcgCanceller(self._conditioning.rate_hz) if self._conditioning.remove_ecg else None

    def choose(self, raw: RawEpoch, taken: Collection[int]) -> None:
        """Move to another lead if that is due. `taken` has the columns of the leads in use."""
        for better in self._free(taken):
            if self._good_epochs[better] >= GOOD_EPOCHS_TO_RETURN and self._is_good(raw, better):
                log.info("%r has been good for five minutes; going back to it in epoch %d", better.label, raw.index)
                return self._move_to(better)
        if self._failing >= 1 and self._judge(raw, self.lead, remember=False).verdict.quality == "unusable":
            for spare in self._free(taken):
                if self._is_good(raw, spare):
                    log.warning("%r has failed; going on from %r in epoch %d", self.lead.label, spare.label, raw.index)
                    return self._move_to(spare)

    def _is_good(self, raw: RawEpoch, lead: Lead) -> bool:
        return self._judge(raw, lead, remember=False, single_epoch=True).verdict == OK

    def _move_to(self, lead: Lead) -> None:
        if self.lead is self._leads[0]:
            self._first_scale = self.scale
        self.lead, self._failing, self._previous = lead, 0.0, None
        self._good_epochs = dict.fromkeys(self._leads, 0)
        self._start_afresh()

    def take(self, raw: RawEpoch, taken: Collection[int]) -> tuple[LeadVerdict, Floats | None]:
        """The verdict on this epoch, and its filtered samples if they are usable. Interim windows change no state."""
        verdict, samples = self._judge(raw, self.lead, remember=not raw.interim)
        previous, n_out = None if raw.interim else self._previous, self._conditioning.epoch_samples
        filtered = causal_filter(previous, samples, self._band, n_out) if verdict.usable else None
        if not raw.interim:
            self._previous = samples if verdict.usable else None
            self._watch_spares(raw, verdict, taken)
        first = self._leads[0]
        return LeadVerdict(self.role, self.lead.label, verdict, "" if self.lead is first else first.label), filtered

    def _watch_spares(self, raw: RawEpoch, verdict: Verdict, taken: Collection[int]) -> None:
        """One epoch is too little to judge a spare, so their histories start at the lead's first unusable epoch."""
        blame = 1 / _EPOCHS_IN_DOUBT if verdict.in_doubt else 1
        self._failing = self._failing + blame if verdict.quality == "unusable" and self._leads[1:] else 0.0
        better, self.resting = self._leads[: self._leads.index(self.lead)], []
        for spare in (spare for spare in self._free(taken) if self._failing or spare in better):
            found = self._judge(raw, spare, remember=True).verdict
            is_good = spare in better and found.usable and not found.in_doubt
            self._good_epochs[spare] = self._good_epochs[spare] + 1 if is_good else 0
            self.resting += [LeadVerdict("", spare.label, found)] if spare is self._leads[0] else []

    def _free(self, taken: Collection[int]) -> list[Lead]:
        return [lead for lead in self._leads if lead.column not in taken]

    def _judge(self, raw: RawEpoch, lead: Lead, *, remember: bool, single_epoch: bool = False) -> Finding:
        history = self._histories[lead] if remember else self._histories[lead].copy(overlaps=raw.interim)
        top_hz = self._conditioning.rate_hz / 2
        return examine(*raw.trace(lead), self.kind, history, top_hz=top_hz, single_epoch=single_epoch)

    def snapshot(self) -> dict[str, Floats]:
        parts: dict[str, Collection[float]] = {
            "scale": self.scale.amplitudes,
            "lead": (self._leads.index(self.lead), self._failing),
        }
        parts["sound"] = tuple(self._good_epochs.values())
        if self._first_scale:
            parts["lent"] = self._first_scale.amplitudes
        arrays = {part: np.array(values, float) for part, values in parts.items()}
        arrays |= {} if self._previous is None else {"previous": self._previous}
        arrays |= {"ecg": self.canceller.moments} if self.canceller else {}
        for place, history in enumerate(self._histories.values()):
            arrays |= {f"{part}{place}": values for part, values in history.snapshot().items()}
        return {f"{part}.{self.role}": values for part, values in arrays.items()}

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        own = {key.partition(".")[0]: values for key, values in arrays.items() if key.endswith(f".{self.role}")}
        place, self._failing = map(float, own.get("lead", (0, 0)))
        self.lead, self._previous = self._leads[int(place) % len(self._leads)], own.get("previous")
        self.scale = RunningScale(self._conditioning.scale_epochs, map(float, own.get("scale", ())))
        self._good_epochs.update(zip(self._leads, map(int, own.get("sound", ())), strict=False))
        if "lent" in own:
            self._first_scale = RunningScale(self._conditioning.scale_epochs, map(float, own["lent"]))
        if self.canceller and "ecg" in own:
            self.canceller.moments = own["ecg"]
        for place, (lead, history) in enumerate(self._histories.items()):
            # An earlier release kept a history under its lead's column.
            parts = {
                part: own.get(f"{part}{place}", arrays.get(f"{part}.{lead.column}")) for part in history.snapshot()
            }
            history.restore({part: values for part, values in parts.items() if values is not None})
