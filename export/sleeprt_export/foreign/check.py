"""Compare the wrapped model with the original on synthetic epochs.

NumPy builds the original's windows.
"""

import numpy as np

from sleeprt.base import Floats
from sleeprt.models import INPUTS, OUTPUTS, open_session
from sleeprt_export.foreign.original import Original
from sleeprt_export.foreign.spec import Spec
from sleeprt_export.foreign.wrapping import LEAST_VARIANCE

_MOST_EPOCHS = 40


def _made_up_epochs(spec: Spec) -> tuple[Floats, Floats]:
    """The `signal` and `present` inputs. The first epoch is a gap, and one role later drops out."""
    rng, n_epochs = np.random.default_rng(0), min(spec.window_epochs + 6, _MOST_EPOCHS)
    shape = (n_epochs, len(spec.roles), spec.epoch_samples)
    signal = np.fft.irfft(
        np.fft.rfft(rng.normal(size=shape)) / np.sqrt(np.arange(shape[2] // 2 + 1) + 30)
    )
    signal *= (
        rng.uniform(0.5, 2, (*shape[:2], 1)) * (0.7 if spec.scale == "iqr" else 25) / signal.std()
    )
    present = np.ones(shape[:2], np.float32)
    present[0], present[3, -1] = 0, 0
    return (signal * present[..., None]).astype(np.float32), present


def _newest_window(original: Original, signal: Floats, present: Floats) -> Floats:
    """(epochs, channels, samples): the original's input after these epochs."""
    spec = original.spec
    window = np.tile(original.filler, (spec.window_epochs, 1, 1))
    for age in range(min(len(signal), spec.window_epochs)):
        at = len(signal) - 1 - age
        for role in np.flatnonzero(present[at]):
            samples, past = signal[at, role], slice(max(0, at + 1 - spec.scale_epochs), at + 1)
            if spec.scale == "zscore":
                seen = signal[past, role][present[past, role] > 0].astype(float)
                samples = (samples - seen.mean()) / max(seen.var(), LEAST_VARIANCE) ** 0.5
            window[-1 - age, role] = (
                samples.clip(-spec.clip, spec.clip) if spec.clip else samples
            ) * spec.gain
    return window


def largest_difference(original: Original, wrapped: bytes, state_size: int) -> float:
    """The largest difference in any probability between the wrapped model and the original."""
    session, spec = open_session(wrapped, "the wrapped model"), original.spec
    (signal, present), state, differences = (
        _made_up_epochs(spec),
        np.zeros((1, state_size), np.float32),
        [],
    )
    for n_seen in range(1, len(signal) + 1):
        expected = (
            original.probabilities(_newest_window(original, signal[:n_seen], present[:n_seen]))
            @ spec.to_stages
        )
        feed = dict(
            zip(
                INPUTS,
                (signal[n_seen - 1 : n_seen], present[n_seen - 1 : n_seen], state),
                strict=True,
            )
        )
        (found,), state = session.run(OUTPUTS[:2], feed)
        differences.append(np.abs(found - expected[::-1][: len(found)]).max())
    return float(np.max(differences))
