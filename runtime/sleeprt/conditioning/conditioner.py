"""From raw epochs to a model's input. Training, replay and live streams all pass through here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.state import copied, no_samples
from sleeprt.channels.leads import Lead, Montage
from sleeprt.conditioning.derived import DerivedLead, DerivedState
from sleeprt.conditioning.ecg import ECG_BAND, find_beats
from sleeprt.conditioning.lead import LeadConditioner, LeadState
from sleeprt.conditioning.raw_epochs import RawEpoch
from sleeprt.conditioning.scale import sizes_of
from sleeprt.sleep.card import Conditioning
from sleeprt.sleep.kinds import DERIVED_ROLES
from sleeprt.sleep.verdicts import OK, LeadVerdict

WIDEST_RATIO = 10.0


@dataclass(frozen=True)
class Frame:
    signal: Floats  # (roles, epoch_samples); zero where absent
    present: Floats  # (roles,); 1 where the role is there and usable
    verdicts: list[LeadVerdict]  # of the model's inputs


def empty_frame(conditioning: Conditioning) -> Frame:
    n_roles = len(conditioning.bands)
    signal = np.zeros((n_roles, conditioning.epoch_samples), np.float32)
    return Frame(signal, np.zeros(n_roles, np.float32), [])


@dataclass
class ConditionerState:
    """By role."""

    leads: dict[str, LeadState] = field(default_factory=dict)
    derived: dict[str, DerivedState] = field(default_factory=dict)


class Conditioner:
    """Causal conditioning of one recording, an epoch at a time."""

    def __init__(
        self,
        conditioning: Conditioning,
        montage: Montage,
        spares: Mapping[str, Sequence[Lead]] | None = None,
        state: ConditionerState | None = None,
    ) -> None:
        self._conditioning = conditioning
        self._first_montage = montage
        self._spares = spares = spares or {}
        self._state = state = state or ConditionerState()
        bands = {band.role: band for band in (ECG_BAND, *conditioning.bands)}
        self._owners: dict[str, LeadConditioner] = {}
        derived = []
        for role, lead in montage.items():
            if role in DERIVED_ROLES:
                derived.append(
                    DerivedLead(role, lead, state.derived.setdefault(role, DerivedState()))
                )
            else:
                own = state.leads.setdefault(role, LeadState())
                self._owners[role] = LeadConditioner(
                    bands[role], [lead, *spares.get(role, ())], conditioning, own
                )
        self._all: list[LeadConditioner | DerivedLead] = [*self._owners.values(), *derived]

    @property
    def montage(self) -> Montage:
        """The leads in use."""
        return {owner.role: owner.lead for owner in self._all}

    @property
    def resting(self) -> list[LeadVerdict]:
        """The latest verdicts on original leads that a spare has replaced. Their role is empty."""
        return [found for owner in self._owners.values() for found in owner.resting]

    def process(self, raw: RawEpoch) -> Frame:
        if raw.interim:
            return self._for_interim()._frame(raw)
        for owner in self._owners.values():
            owner.choose(raw, self._columns_taken())
        return self._frame(raw)

    def _for_interim(self) -> "Conditioner":
        """A copy, so that the night is the same without interim answers.

        Its window overlaps the last epoch.
        """
        state = copied(self._state)
        for lead in state.leads.values():
            lead.previous = None
            lead.histories[lead.place].overlaps = True
        for derived in state.derived.values():
            derived.before = no_samples()
        return Conditioner(self._conditioning, self._first_montage, self._spares, state)

    def _frame(self, raw: RawEpoch) -> Frame:
        taken = self._columns_taken()
        rows = {owner.role: owner.take(raw, taken) for owner in self._all}
        of_ecg, ecg = rows.get(ECG_BAND.role, (None, None))
        beats = None if ecg is None else find_beats(ecg, self._conditioning.rate_hz)
        frame = empty_frame(self._conditioning)
        for at, role in enumerate(self._conditioning.roles):
            if role not in rows:
                continue
            found, row = rows[role]
            frame.verdicts.append(found)
            if row is None:
                continue
            if owner := self._owners.get(role):
                if owner.canceller and of_ecg and beats is not None:
                    is_clean_epoch = not raw.interim and found.verdict == OK == of_ecg.verdict
                    row = owner.canceller.clean(row, beats, learn=is_clean_epoch)
                row = self._scaled(owner, row, raw)
            frame.signal[at] = row
            frame.present[at] = 1
        return frame

    def _columns_taken(self) -> set[int]:
        return {owner.lead.column for owner in self._owners.values()}

    def _scaled(self, owner: LeadConditioner, filtered: Floats, raw: RawEpoch) -> Floats:
        conditioning = self._conditioning
        if conditioning.scale == "none":
            return filtered
        amplitude, peak = sizes_of(filtered)
        amplitude = max(amplitude, 1e-30)
        if not raw.interim:
            owner.state.scale.add(amplitude, conditioning.scale_epochs)
        scale = owner.state.scale.value or amplitude
        main = self._owners[conditioning.roles[0]]
        if (
            conditioning.shared_scale
            and owner is not main
            and (main_scale := main.state.scale.value)
        ):
            # A ratio beyond the physiological range means different gains, so the lead keeps its
            # own scale.
            expected = main_scale * owner.kind.size_beside_eeg
            if 1 / WIDEST_RATIO < scale / expected < WIDEST_RATIO:
                scale = expected
        filtered *= 1 / scale
        if peak < conditioning.clip * scale:
            return filtered
        return filtered.clip(-conditioning.clip, conditioning.clip)
