"""Watch the leads through the night: move a role to a spare when its lead fails, and say what is wrong."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.card import NOT_OF_BRAIN, Band, kind_of
from sleeprt.channels.montage import Lead, microvolts_per_unit
from sleeprt.conditioning.conditioner import Conditioner
from sleeprt.conditioning.filters import causal_filter
from sleeprt.conditioning.quality import OK, Verdict
from sleeprt.conditioning.raw_epochs import Intake, RawEpoch
from sleeprt.conditioning.scale import interquartile_range
from sleeprt.sources.source import Channel

log = logging.getLogger(__name__)

POSSIBLE_EEG_UV = (1.5, 1500.0)  # interquartile range; a sleeper's is 5 to 150
_EPOCHS_MEASURED = 3
_EPOCHS_IN_DOUBT = 3  # a sound lead can look like no brain for a minute, and would then be lost for the night


class LeadWatch:
    """A role moves in the second epoch running that its lead is unusable, and stays until the spare fails too."""

    def __init__(
        self,
        intake: Intake,
        conditioner: Conditioner,
        channels: Sequence[Channel],
        spares: Mapping[str, Sequence[Lead]],
    ) -> None:
        self._intake, self._conditioner = intake, conditioner
        self._first = dict(intake.montage)
        self._leads = {role: [self._first[role], *others] for role, others in spares.items()}
        self._failing: dict[str, float] = {}  # at 1 or more, the role may move
        self._sizes_uv: dict[str, list[float]] = {
            role: []
            for role, lead in self._first.items()
            if kind_of(role) == "eeg" and microvolts_per_unit(channels[lead.column].unit)
        }

    def replace_failed(self, raw: RawEpoch) -> None:
        """Before an epoch is conditioned."""
        if raw.interim or not self._failing:
            return
        for role in sorted(role for role, blame in self._failing.items() if blame >= 1):
            if self._conditioner.judge(role, raw.traces[role], remember=False)[0].quality != "unusable":
                continue
            for lead in self._free(role):
                trace = self._intake.trace(lead, raw.windows)
                if self._conditioner.judge(role, trace, remember=False, wary=True)[0] == OK:
                    failed = self._intake.montage[role].label
                    log.warning("%r has failed; going on from %r in epoch %d", failed, lead.label, raw.index)
                    self._intake.montage[role], raw.traces[role] = lead, trace
                    self._conditioner.forget(role)
                    del self._failing[role]
                    break

    def _free(self, role: str) -> list[Lead]:
        in_use = {lead.column for lead in self._intake.montage.values()}
        return [lead for lead in self._leads[role] if lead.column not in in_use]

    def quality(self, raw: RawEpoch, verdicts: Mapping[str, Verdict]) -> tuple[str, str | None]:
        """The epoch's quality and its reason, from each role's verdict."""
        if self._leads and not raw.interim:
            self._failing = {
                role: self._failing.get(role, 0) + (1 / _EPOCHS_IN_DOUBT if verdicts[role].in_doubt else 1)
                for role in self._leads
                if verdicts[role].quality == "unusable"
            }
            # One epoch says too little of a spare, so they are watched from the first sign of need.
            spares = {lead: role for role in sorted(self._failing) for lead in self._free(role)}
            for lead, role in spares.items():
                self._conditioner.judge(role, self._intake.trace(lead, raw.windows), remember=True)
        if self._sizes_uv and not raw.interim:
            self._check_sizes(raw, verdicts)
        notes = []
        for role, lead in self._intake.montage.items():
            if lead is not self._first[role]:
                notes.append(f"{self._first[role].label}: replaced by {lead.label}")
            if role != "ecg" and verdicts[role].quality != "ok":
                notes.append(f"{lead.label}: {verdicts[role].reason}")
        if not notes:
            return "ok", None
        deciding = [verdict for role, verdict in verdicts.items() if role not in NOT_OF_BRAIN]
        if all(verdict.quality == "gap" for verdict in deciding):
            return "gap", deciding[0].reason
        return "degraded" if any(verdict.usable for verdict in deciding) else "unusable", "; ".join(notes)

    def _check_sizes(self, raw: RawEpoch, verdicts: Mapping[str, Verdict]) -> None:
        for role, sizes_uv in list(self._sizes_uv.items()):
            samples = raw.traces[role].samples
            if verdicts[role].quality != "gap" and np.isfinite(samples).all() and np.ptp(samples):
                sizes_uv.append(interquartile_range(causal_filter(None, samples, Band("eeg", 0.5, 24), 1440)))
            if len(sizes_uv) == _EPOCHS_MEASURED:
                del self._sizes_uv[role]
                if max(sizes_uv) < POSSIBLE_EEG_UV[0] or min(sizes_uv) > POSSIBLE_EEG_UV[1]:
                    log.warning(
                        "%r is %.2g uV in size by its declared unit, which no EEG is. Check the lead, or the unit; "
                        "staging does not depend on the unit",
                        self._intake.montage[role].label,
                        np.median(sizes_uv),
                    )
                    self._sizes_uv.clear()
                    return

    def snapshot(self) -> dict[str, Floats]:
        return {
            f"lead.{role}": np.array([leads.index(self._intake.montage[role]), self._failing.get(role, 0)], float)
            for role, leads in self._leads.items()
        }

    def restore(self, snapshot: Mapping[str, Floats]) -> None:
        for role, leads in self._leads.items():
            place, failing = snapshot.get(f"lead.{role}", (0, False))
            self._intake.montage[role] = leads[int(place) % len(leads)]
            self._failing |= {role: float(failing)} if failing else {}
