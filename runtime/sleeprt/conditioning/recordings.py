"""Condition a whole recording: for training, and for the published conditioning, which is not
causal.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.channels.leads import Montage
from sleeprt.channels.montage import choose_montage
from sleeprt.conditioning.conditioner import Conditioner, Frame, empty_frame
from sleeprt.conditioning.filters import zero_phase_filter
from sleeprt.conditioning.history import QualityHistory
from sleeprt.conditioning.quality import examine
from sleeprt.conditioning.raw_epochs import RawEpoch, raw_epochs
from sleeprt.conditioning.unlabelled import identify_channels
from sleeprt.sleep.card import Conditioning
from sleeprt.sleep.kinds import KINDS, kind_of
from sleeprt.sleep.verdicts import LeadVerdict
from sleeprt.sources.source import Source


def condition_source(
    source: Source, conditioning: Conditioning, named: Mapping[str, str] | None = None
) -> Iterator[Frame]:
    """A recording as a model sees it."""
    montage = montage_of(source, conditioning, named or {})
    raws = raw_epochs(source, montage.values())
    if conditioning.needs_future:
        return iter(condition_night(list(raws), montage, conditioning))
    return map(Conditioner(conditioning, montage).process, raws)


def montage_of(source: Source, conditioning: Conditioning, named: Mapping[str, str]) -> Montage:
    channels = identify_channels(source, conditioning.roles[0], named)
    return choose_montage(channels, conditioning, named, ask_when_tied=source.ask_when_tied)


def condition_night(
    raws: Sequence[RawEpoch], montage: Montage, conditioning: Conditioning
) -> list[Frame]:
    """Zero-phase filters, then the night's 5th and 95th percentiles mapped to -1 and 1."""
    frames = [empty_frame(conditioning) for _ in raws]
    for row, band in enumerate(conditioning.bands):
        usable: dict[int, Floats] = {}
        if not (lead := montage.get(band.role)):
            continue
        kind = KINDS[kind_of(band.role)]
        history = QualityHistory()
        for index, raw in enumerate(raws):
            verdict, samples = examine(
                *raw.trace(lead), kind, history, top_hz=conditioning.rate_hz / 2
            )
            frames[index].verdicts.append(LeadVerdict(band.role, lead.label, verdict))
            usable |= {index: samples} if verdict.usable else {}
        for index, samples in usable.items():
            before, after = (
                usable.get(index - 1, samples[::-1]),
                usable.get(index + 1, samples[::-1]),
            )
            frames[index].signal[row] = zero_phase_filter(
                before, samples, after, band, conditioning.epoch_samples
            )
            frames[index].present[row] = 1
        if usable:
            low, high = np.percentile([frames[index].signal[row] for index in usable], [5, 95])
            for index in usable:
                frames[index].signal[row] = (
                    2 * (frames[index].signal[row] - low) / max(high - low, 1e-30) - 1
                )
    return frames
