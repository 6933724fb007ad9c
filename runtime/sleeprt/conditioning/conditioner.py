"""From raw epochs to a model's input. Training, replay and live streams all pass through here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.card import Conditioning
from sleeprt.base.kinds import DERIVED_ROLES
from sleeprt.base.verdicts import OK, LeadVerdict
from sleeprt.channels.leads import Lead, Montage
from sleeprt.conditioning.derived import DerivedLead
from sleeprt.conditioning.ecg import ECG_BAND, find_beats
from sleeprt.conditioning.lead import LeadConditioner
from sleeprt.conditioning.raw_epochs import RawEpoch
from sleeprt.conditioning.scale import sizes_of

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


class Conditioner:
    """Causal conditioning of one recording, an epoch at a time."""

    def __init__(
        self, conditioning: Conditioning, montage: Montage, spares: Mapping[str, Sequence[Lead]] | None = None
    ) -> None:
        self._conditioning = conditioning
        bands = {band.role: band for band in (ECG_BAND, *conditioning.bands)}
        self._owners = {
            role: LeadConditioner(bands[role], [lead, *(spares or {}).get(role, ())], conditioning)
            for role, lead in montage.items()
            if role not in DERIVED_ROLES
        }
        derived = [DerivedLead(role, lead) for role, lead in montage.items() if role in DERIVED_ROLES]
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
        for each in () if raw.interim else self._owners.values():
            each.choose(raw, self._columns_taken())
        taken = self._columns_taken()
        rows = {owner.role: owner.take(raw, taken) for owner in self._all}
        of_ecg, ecg = rows.get(ECG_BAND.role, (None, None))
        beats = None if ecg is None else find_beats(ecg, self._conditioning.rate_hz)
        frame = empty_frame(self._conditioning)
        for at, role in enumerate(self._conditioning.roles):
            if role not in rows:
                continue
            owner, (found, row) = self._owners.get(role), rows[role]
            frame.verdicts.append(found)
            if row is None:
                continue
            if owner and owner.canceller and of_ecg and beats is not None:
                learn = not raw.interim and found.verdict == OK == of_ecg.verdict
                row = owner.canceller.clean(row, beats, learn=learn)
            frame.signal[at] = self._scaled(owner, row, remember=not raw.interim) if owner else row
            frame.present[at] = 1
        return frame

    def _columns_taken(self) -> set[int]:
        return {owner.lead.column for owner in self._owners.values()}

    def _scaled(self, owner: LeadConditioner, filtered: Floats, *, remember: bool) -> Floats:
        if self._conditioning.scale == "none":
            return filtered
        amplitude, peak = sizes_of(filtered)
        amplitude = max(amplitude, 1e-30)
        if remember:
            owner.scale.add(amplitude)
        scale = owner.scale.value or amplitude
        if self._conditioning.shared_scale and (main := self._owners[self._conditioning.roles[0]].scale.value):
            expected = main * owner.kind.size_beside_eeg
            # A ratio beyond the physiological range means different gains, so the lead keeps its own scale.
            scale = expected if 1 / WIDEST_RATIO < scale / expected < WIDEST_RATIO else scale
        filtered *= 1 / scale
        limit = self._conditioning.clip
        return filtered if peak < limit * scale else filtered.clip(-limit, limit)

    def snapshot(self) -> dict[str, Floats]:
        return {key: values for owner in self._all for key, values in owner.snapshot().items()}

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        for owner in self._all:
            owner.restore(arrays)
