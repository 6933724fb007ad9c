"""From raw epochs to a model's input. Training, replay and live streams all pass through here."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from sleeprt.base.arrays import Floats, Ints, Mask
from sleeprt.base.card import Conditioning, kind_of
from sleeprt.conditioning.brain import LeadRecord
from sleeprt.conditioning.ecg import ECG_BAND, EcgCanceller, find_beats
from sleeprt.conditioning.filters import causal_filter, causal_filter_each, zero_phase_filter
from sleeprt.conditioning.quality import OK, Finding, Verdict, examine
from sleeprt.conditioning.scale import RunningScale, sizes_of

CHIN_TO_EEG = 0.25
WIDEST_RATIO = 10.0


@dataclass(frozen=True, eq=False)
class Trace:
    """Exactly 30 s of one signal, in however many samples."""

    samples: Floats
    lost: Mask | None = None
    column: int | None = None  # tells apart the leads that take turns in one role


@dataclass(frozen=True)
class Frame:
    signal: Floats  # (roles, epoch_samples); zero where absent
    present: Floats  # (roles,); 1 where the role is there and usable
    verdicts: dict[str, Verdict]


def _empty_frame(conditioning: Conditioning) -> Frame:
    n_roles = len(conditioning.bands)
    signal = np.zeros((n_roles, conditioning.epoch_samples), np.float32)
    return Frame(signal, np.zeros(n_roles, np.float32), {})


def _examined(traces: Sequence[Trace], role: str) -> Iterator[Finding]:
    return examine([(trace.samples, trace.lost) for trace in traces], kind_of(role))


class Conditioner:
    """Causal conditioning of one recording, an epoch at a time."""

    def __init__(self, conditioning: Conditioning) -> None:
        self._conditioning = conditioning
        self._previous: dict[str, Floats] = {}
        self._records: defaultdict[str, LeadRecord] = defaultdict(LeadRecord)
        self._scales = {role: RunningScale(conditioning.scale_epochs) for role in conditioning.roles}
        cleaned_roles = conditioning.roles if conditioning.remove_ecg else ()
        self._cancellers = {role: EcgCanceller(conditioning.rate_hz) for role in cleaned_roles}
        self._findings: dict[Trace, Finding] = {}
        self._filtered: dict[Trace, tuple[Floats | None, Floats]] = {}  # after the previous epoch that was assumed

    @contextmanager
    def prepared(self, epochs: Sequence[tuple[Mapping[str, Trace], bool]]) -> Iterator[None]:
        """Do at once, for coming calls of `process` with these arguments, the work that needs no order.

        It changes no result: where a lead's record overturns what is assumed here, `process` filters again.
        """
        bands = {band.role: band for band in self._conditioning.bands}
        for role in epochs[0][0]:
            of_role = [traces[role] for traces, _ in epochs]
            self._findings.update(zip(of_role, _examined(of_role, role), strict=True))
            previous, pairs = self._previous.get(role), {}
            for trace, (_, remember) in zip(of_role, epochs, strict=True):
                verdict, samples, _ = self._findings[trace]
                if verdict.usable and role in bands:
                    pairs[trace] = previous if remember else None, samples
                if remember:
                    previous = samples if verdict.usable else None
            if pairs:
                filtered = causal_filter_each(pairs.values(), bands[role], self._conditioning.epoch_samples)
                self._filtered |= {trace: (assumed, next(filtered)) for trace, (assumed, _) in pairs.items()}
        try:
            yield
        finally:
            self._findings, self._filtered = {}, {}

    def process(self, traces: Mapping[str, Trace], *, remember: bool = True) -> Frame:
        """Condition the next epoch. With `remember` off, any 30 s, and leave no mark on later epochs."""
        frame = _empty_frame(self._conditioning)
        usable = {}
        for role, trace in traces.items():
            frame.verdicts[role], samples = self.judge(role, trace, remember=remember)
            if frame.verdicts[role].usable:
                usable[role] = samples
        previous = self._previous if remember else {}
        n_out = self._conditioning.epoch_samples
        beats: Ints | None = None
        if self._cancellers and "ecg" in usable:
            ecg = causal_filter(previous.get("ecg"), usable["ecg"], ECG_BAND, n_out)
            beats = find_beats(ecg, self._conditioning.rate_hz)
        for row, band in enumerate(self._conditioning.bands):
            if band.role not in usable:
                continue
            assumed, filtered = self._filtered.pop(traces[band.role], (None, None))
            if filtered is None or assumed is not previous.get(band.role):
                filtered = causal_filter(previous.get(band.role), usable[band.role], band, n_out)
            if beats is not None:
                learn = remember and frame.verdicts[band.role] == OK == frame.verdicts["ecg"]
                filtered = self._cancellers[band.role].clean(filtered, beats, learn=learn)
            frame.signal[row] = self._scaled(band.role, filtered, remember)
            frame.present[row] = 1
        if remember:
            self._previous = usable
        return frame

    def judge(self, role: str, trace: Trace, *, remember: bool, wary: bool = False) -> tuple[Verdict, Floats]:
        record = self._records[role if trace.column is None else str(trace.column)]
        finding = self._findings.get(trace) or next(_examined([trace], role))
        return finding.judged(record if remember else record.copy(), wary=wary), finding.samples

    def forget(self, role: str) -> None:
        """Another lead takes the role, with a size and a heart's artefact of its own."""
        self._scales[role] = RunningScale(self._conditioning.scale_epochs)
        if role in self._cancellers:
            self._cancellers[role] = EcgCanceller(self._conditioning.rate_hz)

    def _scaled(self, role: str, filtered: Floats, remember: bool) -> Floats:
        if self._conditioning.scale == "none":
            return filtered
        running = self._scales[role]
        amplitude, peak = sizes_of(filtered)
        amplitude = max(amplitude, 1e-30)
        if remember:
            running.add(amplitude)
        scale = running.value or amplitude
        if self._conditioning.shared_scale and (main := self._scales[self._conditioning.roles[0]].value):
            expected = main * (CHIN_TO_EEG if role == "emg" else 1)
            # Further off than any body gives, the channels have different gains, and their ratio says nothing.
            scale = expected if 1 / WIDEST_RATIO < scale / expected < WIDEST_RATIO else scale
        filtered *= 1 / scale
        limit = self._conditioning.clip
        return filtered if peak < limit * scale else filtered.clip(-limit, limit)

    def snapshot(self) -> dict[str, Floats]:
        return {
            **{f"previous.{role}": samples for role, samples in self._previous.items()},
            **{f"scale.{role}": np.array(scale.amplitudes) for role, scale in self._scales.items()},
            **{f"record.{lead}": np.array(record.rows) for lead, record in self._records.items()},
            **{f"featureless.{lead}": np.array(each.n_featureless, float) for lead, each in self._records.items()},
            **{f"ecg.{role}": canceller.moments for role, canceller in self._cancellers.items()},
        }

    def restore(self, snapshot: Mapping[str, Floats]) -> None:
        for key, values in snapshot.items():
            part, _, role = key.partition(".")
            if part == "previous":
                self._previous[role] = values
            elif part == "scale":
                self._scales[role] = RunningScale(self._conditioning.scale_epochs, values.tolist())
            elif part == "record":
                self._records[role] = LeadRecord(values, int(snapshot[f"featureless.{role}"]))
            elif part == "ecg":
                self._cancellers[role].moments = values


def condition_night(epochs: Sequence[Mapping[str, Trace]], conditioning: Conditioning) -> list[Frame]:
    """The offline form: zero-phase filters, then the night's 5th and 95th percentiles mapped to -1 and 1."""
    frames = [_empty_frame(conditioning) for _ in epochs]
    for row, band in enumerate(conditioning.bands):
        usable, record = {}, LeadRecord()
        for index, traces in enumerate(epochs):
            if trace := traces.get(band.role):
                (finding,) = _examined([trace], band.role)
                frames[index].verdicts[band.role] = verdict = finding.judged(record)
                if verdict.usable:
                    usable[index] = finding.samples
        for index, samples in usable.items():
            before, after = usable.get(index - 1, samples[::-1]), usable.get(index + 1, samples[::-1])
            frames[index].signal[row] = zero_phase_filter(before, samples, after, band, conditioning.epoch_samples)
            frames[index].present[row] = 1
        if usable:
            low, high = np.percentile([frames[index].signal[row] for index in usable], [5, 95])
            for index in usable:
                frames[index].signal[row] = 2 * (frames[index].signal[row] - low) / max(high - low, 1e-30) - 1
    return frames
