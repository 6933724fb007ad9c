"""YASA as a peer: on a whole recording, and as it is used live, run again on the past as each epoch
ends.
"""

import warnings
from typing import Any

import mne
import numpy as np
import pandas as pd
import yasa
from panel import Recording
from sklearn.preprocessing import robust_scale

from sleeprt.base import Floats, Ints
from sleeprt.sleep import STAGES


def _staging(recording: Recording, n_epochs: int | None = None) -> Any:
    """It sees one EEG."""
    lead = recording.samples[:, recording.labels.index("AF7") if "AF7" in recording.labels else 0]
    lead = lead[: n_epochs and round(30 * n_epochs * recording.rate_hz)]
    raw = mne.io.RawArray(
        lead[None] * 1e-6, mne.create_info(["EEG"], recording.rate_hz, "eeg"), verbose="error"
    )
    yasa.io.set_log_level("error")
    return yasa.SleepStaging(raw, eeg_name="EEG")


def _probabilities(staging: Any) -> Floats:
    return staging.predict().proba[["WAKE", *STAGES[1:]]].to_numpy()


def whole(recording: Recording) -> tuple[Ints, Floats]:
    with warnings.catch_warnings(action="ignore"):
        probabilities = _probabilities(_staging(recording))
    return probabilities.argmax(axis=1), probabilities


def live(recording: Recording) -> tuple[Ints, Floats]:
    """Running it anew for every epoch would take an hour a night. So each epoch's own features are
    found once, and only their smoothing and scaling are done again. Its filter then sees a few
    seconds ahead, in its favour.
    """
    with warnings.catch_warnings(action="ignore"):
        staging = _staging(recording)
        features = staging.get_features()
        own = features[
            [name for name in features if not name.endswith("_norm") and name != "time_hour"]
        ]
        staging._features = pd.DataFrame([_newest(own[: at + 1]) for at in range(len(own))])[
            features.columns
        ]
        probabilities = _probabilities(staging)
        ends = np.linspace(len(own) / 4, len(own), 4).astype(int)
        rerun = (
            [_probabilities(_staging(recording, end))[-1] for end in ends] if len(own) > 100 else []
        )
    if rerun and np.abs(rerun - probabilities[ends - 1]).mean() > 0.03:
        raise RuntimeError("This YASA smooths or scales its features otherwise than _newest does.")
    return probabilities.argmax(axis=1), probabilities


def _newest(past: pd.DataFrame) -> dict[str, float]:
    smoothed = {
        "c7min": past.rolling(15, center=True, min_periods=1, win_type="triang").mean(),
        "p2min": past.rolling(4, min_periods=1).mean(),
    }
    row = dict(past.iloc[-1]) | {
        "time_hour": (len(past) - 1) / 120,
        "time_norm": float(len(past) > 1),
    }
    for name, table in smoothed.items():
        scaled = robust_scale(table, quantile_range=(5, 95))[-1]
        row |= {f"{title}_{name}_norm": value for title, value in zip(table, scaled, strict=True)}
    return row
