"""Conditioning of the roles that take no waveform: `heart` and `motion`."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.state import check_shape, no_samples
from sleeprt.channels.leads import Lead
from sleeprt.conditioning import rhythm
from sleeprt.conditioning.beats import ecg_beats_s, pulse_beats_s
from sleeprt.conditioning.quality import LARGEST_VALUE
from sleeprt.conditioning.raw_epochs import RawEpoch
from sleeprt.sleep.kinds import ACTIVITY, BEATS, ECG, HEART_RATE, KINDS, PPG, kind_of
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sleep.verdicts import GAP, OK, Fault, LeadVerdict, Verdict
from sleeprt.sources.intake.uneven import intervals_s

COUNT_LEVELS = (
    1.0,
    100.0,
    1000.0,
)  # activity counts per epoch; the model gets the number of levels reached
STILL_G = 0.05  # an ActiGraph counts nothing under about this
COUNTS_FOR_G = (
    18_000.0  # for 1 g over an epoch: an ActiGraph counts sixtieths of a g, ten times a second
)
NO_GRAVITY_G = 0.15  # a median absolute deviation above this means that gravity was removed
FROZEN_EPOCHS = 24  # real watches kept one value for up to 11 minutes
STEADY_COUNT_EPOCHS = 6
DETECTORS = {ECG.name: ecg_beats_s, PPG.name: pulse_beats_s}
_OF_OTHER_UNIT = {BEATS.name: Fault.NO_INTERVALS, HEART_RATE.name: Fault.NO_RATE}
_BEFORE_SHARE = 5  # a detector also gets a fifth of the epoch before


@dataclass
class DerivedState:
    before: Floats = field(
        default_factory=no_samples
    )  # the end of the last epoch, for the beat detector
    recent: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # see `rhythm.of_recent`
    steady_value: float = 0.0
    n_steady_epochs: int = 0  # in a row, in which the lead has had only that value


class DerivedLead:
    """The counterpart of `LeadConditioner`, with no spares and no scale."""

    def __init__(self, role: str, lead: Lead, state: DerivedState) -> None:
        check_shape(state.before, -1)
        check_shape(state.recent, -1, 3)
        self.role = role
        self.lead = lead
        self._state = state

    def take(self, raw: RawEpoch, taken: Collection[int] = ()) -> tuple[LeadVerdict, Floats | None]:
        """The verdict on this window, and its row if that is usable."""
        verdict, row = self.judge(raw.trace(self.lead)[0])
        return LeadVerdict(self.role, self.lead.label, verdict), row if verdict.usable else None

    def judge(self, samples: Floats) -> tuple[Verdict, Floats | None]:
        samples = np.where(np.abs(samples) < LARGEST_VALUE, samples, np.nan)
        before = self._state.before
        if self.lead.kind in DETECTORS:
            self._state.before = samples[len(samples) - len(samples) // _BEFORE_SHARE :]
        known = samples[~np.isnan(samples)]
        if not len(known):
            return GAP, None
        if KINDS[kind_of(self.role)].check != "movement":
            return self._rhythm(_intervals_s(samples, before, self.lead.kind))
        verdict, row = _movement(known, self.lead.kind)
        if self.lead.kind == ACTIVITY.name and self._has_no_rest(known, row):
            return Verdict("unusable", Fault.NO_REST), None
        return verdict, row

    def _count_steady_epochs(self, values: Floats) -> int:
        state = self._state
        if np.ptp(values):
            state.n_steady_epochs = 0
        elif values[0] == state.steady_value:
            state.n_steady_epochs += 1
        else:
            state.n_steady_epochs = 1
        state.steady_value = values.item(0)
        return state.n_steady_epochs

    def _has_no_rest(self, counts: Floats, row: Floats | None) -> bool:
        """Counts that are offset, cumulative or coded would read as wake.

        A still epoch clears them.
        """
        if row is None or not row.any():
            self._state.n_steady_epochs = 0
        elif self._state.n_steady_epochs < STEADY_COUNT_EPOCHS:
            self._count_steady_epochs(counts)
        return self._state.n_steady_epochs >= STEADY_COUNT_EPOCHS

    def _rhythm(self, trace_s: Floats) -> tuple[Verdict, Floats | None]:
        """The row has the intervals in seconds, and zero where none is known."""
        is_known = (trace_s >= rhythm.SHORTEST_S) & (trace_s <= rhythm.LONGEST_S)
        if np.count_nonzero(is_known) < rhythm.FEWEST_SAMPLES:
            fault = Fault.FEW_BEATS
            if not is_known.any() and np.count_nonzero(trace_s > 0) >= rhythm.FEWEST_SAMPLES:
                fault = _OF_OTHER_UNIT.get(self.lead.kind, fault)
            return Verdict("unusable", fault), None
        known_s = trace_s[is_known]
        row = np.zeros(len(trace_s))
        row[is_known], verdict = rhythm.corrected(known_s)
        if self.lead.kind == HEART_RATE.name:  # an average has no beat-to-beat variation to check
            if self._count_steady_epochs(known_s) >= FROZEN_EPOCHS:
                verdict = Verdict("unusable", Fault.FROZEN_RATE)
            return verdict, row
        figures = (*rhythm.unevenness(known_s), row[is_known].mean())
        self._state.recent = np.vstack((self._state.recent, figures))[-rhythm.EPOCHS_JUDGED :]
        return rhythm.of_recent(self._state.recent) or verdict, row


def heart_rate_bpm(row: Floats) -> float | None:
    known = row[row > 0]
    return round(60 * (1 / known).mean().item(), 1) if len(known) else None


def _intervals_s(samples: Floats, before: Floats, kind: str) -> Floats:
    if detect := DETECTORS.get(kind):
        rate_hz = len(samples) / EPOCH_S
        return rhythm.trace_of(
            detect(np.concatenate((before, samples)), rate_hz) - len(before) / rate_hz
        )
    trace = samples[np.arange(rhythm.N_SAMPLES) * len(samples) // rhythm.N_SAMPLES]
    return intervals_s(trace) if kind == BEATS.name else 60 / np.where(trace > 0, trace, np.nan)


def _movement(samples: Floats, kind: str) -> tuple[Verdict, Floats | None]:
    """Acceleration is divided by its median, which is gravity, so the source's unit does not
    matter.
    """
    if kind == ACTIVITY.name:
        counts = samples.mean() * EPOCH_S / 60
    else:
        gravity = np.median(samples)
        swings_g = np.abs(samples - gravity) / (gravity or 1)
        if not gravity or np.median(swings_g) > NO_GRAVITY_G:
            return Verdict("unusable", Fault.NO_GRAVITY), None
        counts = COUNTS_FOR_G * swings_g[swings_g > STILL_G].sum() / len(samples)
    return OK, np.full(rhythm.N_SAMPLES, float(sum(counts >= level for level in COUNT_LEVELS)))
