"""The page's spectrogram, a column for each epoch."""

import base64
import logging
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.conditioning.raw_epochs import raw_epochs
from sleeprt.conditioning.spectrum import N_ROWS, range_of, shades, spectrum_db
from sleeprt.nights.leads_again import electrodes_in, lead_again, with_whole_labels
from sleeprt.outputs.formats import HEAT
from sleeprt.sources.files.edf import EdfSource
from sleeprt.staging.events import Setup

log = logging.getLogger(__name__)

_SCALE_EPOCHS = 40


def recorded_spectra(path: Path, setup: Setup, top_hz: float, n_epochs: int) -> dict[int, Floats]:
    """The main lead's spectra for a resumed night's first `n_epochs`, by epoch."""
    electrodes = electrodes_in(setup)[next(iter(setup.montage.values())).label]
    labels = [setup.channels[column].label for group in setup.groups for column in group]
    spectra = {}
    try:
        with closing(EdfSource(path)) as source:
            lead = lead_again(with_whole_labels(source.channels, labels), electrodes)
            for raw in raw_epochs(source, [lead]):
                if raw.index >= n_epochs:
                    break
                spectra[raw.index] = spectrum_db(raw.trace(lead)[0], top_hz)
    except (OSError, ValueError) as error:
        log.warning("the page lacks the earlier spectrogram: %s", error)
    return spectra


def describe_spectrogram(
    spectra: Mapping[int, tuple[int, Floats]], top_hz: float | None, since: int
) -> dict[str, Any]:
    """`spectra` maps an epoch to its revision and its spectrum. A column has a byte for each row.

    The scale is that of the night's first usable epochs. When it changes, every column is sent
    again.
    """
    scaling = [spectra[index] for index in sorted(spectra) if np.isfinite(spectra[index][1][0])][
        :_SCALE_EPOCHS
    ]
    range_db = range_of(np.array([levels_db for _, levels_db in scaling]))
    has_moved = any(changed > since for changed, _ in scaling)
    columns = [
        [index, base64.b64encode(shades(levels_db, range_db).tobytes()).decode()]
        for index, (changed, levels_db) in spectra.items()
        if changed > since or has_moved
    ]
    return {"top_hz": top_hz, "rows": N_ROWS, "colours": HEAT, "columns": columns}
