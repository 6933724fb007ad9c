"""Warn, once, of a lead whose amplitude is physiologically impossible in its declared unit."""

import logging
from collections.abc import Sequence

import numpy as np

from sleeprt.channels.leads import Montage, microvolts_per_unit
from sleeprt.conditioning.raw_epochs import RawEpoch
from sleeprt.conditioning.scale import band_amplitude
from sleeprt.sleep.kinds import KINDS, kind_of
from sleeprt.sources.source import Channel

log = logging.getLogger(__name__)

_EPOCHS_MEASURED = 3


class UnitCheck:
    def __init__(self, channels: Sequence[Channel], montage: Montage) -> None:
        self._montage = montage
        self._sizes_uv: dict[str, list[float]] = {
            role: []
            for role, lead in montage.items()
            if KINDS[kind_of(role)].possible_uv and microvolts_per_unit(channels[lead.column].unit)
        }

    def add(self, raw: RawEpoch) -> None:
        for role, sizes_uv in () if raw.interim else list(self._sizes_uv.items()):
            samples, kind = raw.trace(self._montage[role])[0], KINDS[kind_of(role)]
            if np.isfinite(samples).all() and np.ptp(samples):
                sizes_uv.append(band_amplitude(samples))
            if len(sizes_uv) == _EPOCHS_MEASURED and kind.possible_uv:
                del self._sizes_uv[role]
                if max(sizes_uv) < kind.possible_uv[0] or min(sizes_uv) > kind.possible_uv[1]:
                    log.warning(
                        "%r is %.2g uV in size by its declared unit, which no %s is. "
                        "Check the lead, or the unit; staging does not depend on the unit",
                        self._montage[role].label,
                        np.median(sizes_uv),
                        kind.name.upper(),
                    )
                    self._sizes_uv.clear()
                    return
