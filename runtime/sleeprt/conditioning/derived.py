"""Conditioning of the roles that take no waveform: `heart` and `motion`."""

from collections.abc import Collection, Mapping

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.kinds import ACTIVITY, BEATS, ECG, HEART_RATE, KINDS, PPG, kind_of
from sleeprt.base.stages import EPOCH_S
from sleeprt.base.verdicts import GAP, OK, Fault, LeadVerdict, Verdict
from sleeprt.channels.leads import Lead
from sleeprt.conditioning import rhythm
from sleeprt.conditioning.beats import ecg_beats_s, pulse_beats_s
from sleeprt.conditioning.quality import LARGEST_VALUE
from sleeprt.conditioning.raw_epochs import RawEpoch
from sleeprt.sources.uneven import intervals_s

COUNT_LEVELS = (1.0, 100.0, 1000.0)  # activity counts per epoch; the model gets the number of levels reached
STILL_G = 0.05  # an ActiGraph counts nothing under about this
COUNTS_FOR_G = 18_000.0  # for 1 g over an epoch: an ActiGraph counts sixtieths of a g, ten times a second
NO_GRAVITY_G = 0.15  # a median absolute deviation above this means that gravity was removed
FROZEN_EPOCHS = 24  # real watches kept one value for up to 11 minutes
STEADY_COUNT_EPOCHS = 6
DETECTORS = {ECG.name: ecg_beats_s, PPG.name: pulse_beats_s}
_BEFORE_SHARE = 5  # a detector also gets a fifth of the epoch before


class DerivedLead:
    """The counterpart of `LeadConditioner`, with no spares and no scale."""

    def __init__(self, role: str, lead: Lead) -> None:
        self.role, self.lead = role, lead
        self._arrays: dict[str, Floats] = {"before": np.zeros(0), "recent": np.zeros((0, 3)), "steady": np.zeros(2)}

    def take(self, raw: RawEpoch, taken: Collection[int] = ()) -> tuple[LeadVerdict, Floats | None]:
        """The verdict on this epoch, and its row if that is usable. An interim window changes no state."""
        verdict, row = self.judge(raw.trace(self.lead)[0], remember=not raw.interim)
        return LeadVerdict(self.role, self.lead.label, verdict), row if verdict.usable else None

    def judge(self, samples: Floats, *, remember: bool) -> tuple[Verdict, Floats | None]:
        samples = np.where(np.abs(samples) < LARGEST_VALUE, samples, np.nan)
        before = self._arrays["before"] if remember else samples[:0]
        if remember and self.lead.kind in DETECTORS:
            self._arrays["before"] = samples[len(samples) - len(samples) // _BEFORE_SHARE :]
        if not (known := ~np.isnan(samples)).any():
            return GAP, None
        if KINDS[kind_of(self.role)].check == "movement":
            verdict, row = _movement(samples[known], self.lead.kind)
            is_stuck = self.lead.kind == ACTIVITY.name and self._has_no_rest(samples[known], row, remember)
            return (Verdict("unusable", Fault.NO_REST), None) if is_stuck else (verdict, row)
        return self._rhythm(_intervals_s(samples, before, self.lead.kind), remember)

    def _steady_epochs(self, values: Floats, remember: bool) -> float:
        """For how many consecutive epochs, including this one, the lead has had one value."""
        value, n_epochs = self._arrays["steady"]
        n_epochs = 0 if np.ptp(values) else n_epochs + 1 if values[0] == value else 1
        if remember:
            self._arrays["steady"] = np.array([values[0], n_epochs])
        return float(n_epochs)

    def _has_no_rest(self, counts: Floats, row: Floats | None, remember: bool) -> bool:
        """Detect counts that are offset, cumulative or coded, which would read as wake. A still epoch resets this."""
        if row is not None and row.any():
            return self._arrays["steady"][1] >= STEADY_COUNT_EPOCHS or (
                self._steady_epochs(counts, remember) >= STEADY_COUNT_EPOCHS
            )
        if remember:
            self._arrays["steady"] = np.zeros(2)
        return False

    def _rhythm(self, trace_s: Floats, remember: bool) -> tuple[Verdict, Floats | None]:
        """The row has the intervals in seconds, and zero where none is known."""
        known = (trace_s >= rhythm.SHORTEST_S) & (trace_s <= rhythm.LONGEST_S)
        if np.count_nonzero(known) < rhythm.FEWEST_SAMPLES:
            faults = {BEATS.name: Fault.NO_INTERVALS, HEART_RATE.name: Fault.NO_RATE}
            has_other_unit = not known.any() and np.count_nonzero(trace_s > 0) >= rhythm.FEWEST_SAMPLES
            return Verdict("unusable", (has_other_unit and faults.get(self.lead.kind)) or Fault.FEW_BEATS), None
        row = np.zeros(len(trace_s))
        row[known], verdict = rhythm.mended(trace_s[known])
        if self.lead.kind == HEART_RATE.name:  # an average has no beat-to-beat variation to check
            is_frozen = self._steady_epochs(trace_s[known], remember) >= FROZEN_EPOCHS
            return Verdict("unusable", Fault.FROZEN_RATE) if is_frozen else verdict, row
        figures = (*rhythm.unevenness(trace_s[known]), row[known].mean())
        recent = np.vstack((self._arrays["recent"], figures))[-rhythm.EPOCHS_JUDGED :]
        if remember:
            self._arrays["recent"] = recent
        return rhythm.of_recent(recent) or verdict, row

    def snapshot(self) -> dict[str, Floats]:
        return {f"{part}.{self.role}": values for part, values in self._arrays.items()}

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        self._arrays = {part: arrays.get(f"{part}.{self.role}", values) for part, values in self._arrays.items()}


def heart_rate_bpm(row: Floats) -> float | None:
    known = row[row > 0]
    return round(60 * (1 / known).mean().item(), 1) if len(known) else None


def _intervals_s(samples: Floats, before: Floats, kind: str) -> Floats:
    if detect := DETECTORS.get(kind):
        rate_hz = len(samples) / EPOCH_S
        return rhythm.trace_of(detect(np.concatenate((before, samples)), rate_hz) - len(before) / rate_hz)
    trace = samples[np.arange(rhythm.N_SAMPLES) * len(samples) // rhythm.N_SAMPLES]
    return intervals_s(trace) if kind == BEATS.name else 60 / np.where(trace > 0, trace, np.nan)


def _movement(samples: Floats, kind: str) -> tuple[Verdict, Floats | None]:
    """Acceleration is divided by its median, which is gravity, so the source's unit does not matter."""
    if kind == ACTIVITY.name:
        counts = samples.mean() * EPOCH_S / 60
    else:
        gravity = np.median(samples)
        swings_g = np.abs(samples - gravity) / (gravity or 1)
        if not gravity or np.median(swings_g) > NO_GRAVITY_G:
            return Verdict("unusable", Fault.NO_GRAVITY), None
        counts = COUNTS_FOR_G * swings_g[swings_g > STILL_G].sum() / len(samples)
    return OK, np.full(rhythm.N_SAMPLES, float(sum(counts >= level for level in COUNT_LEVELS)))
