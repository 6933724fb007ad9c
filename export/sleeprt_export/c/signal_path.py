"""What the C around the network needs: its templates, its sizes, and the runtime's own limits and
rules.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sleeprt.base import InputError
from sleeprt.conditioning import causal_response, firmware_figures, heart_figures
from sleeprt.sleep import EPOCH_S, KINDS, Conditioning, kind_of
from sleeprt_export.c.text import c_value, c_values

_SLOW_SAMPLES = 1440  # an epoch at 48 Hz: the longest signal that a spectral check computes
_CHECKS = {"brain": ("tones.c", "brain.c"), "pulse": ("pulse.c",)}
_SPECTRUM_FLOATS = {"brain": 2 * 721, "pulse": 2 * 490}


@dataclass(frozen=True)
class SignalPath:
    pieces: dict[str, tuple[str, ...]]  # the templates that make up each C file
    declarations: str  # the template that goes into the header
    sizes: dict[str, Any]  # that the header needs
    limits: dict[str, Any]
    tables: dict[str, str]
    work_floats: int


def signal_path(conditioning: Conditioning, rate_hz: float) -> SignalPath:
    kind, n_epoch = KINDS[kind_of(conditioning.roles[0])], round(EPOCH_S * rate_hz)
    if kind.check == "rhythm":
        return _of_heart(conditioning)
    if kind.check not in _SPECTRUM_FLOATS:
        raise InputError(
            f"The C library has no checks for {kind.name.upper()}. "
            "Export an eeg_crnn or a ppg_crnn."
        )
    figures, response, n_model = (
        firmware_figures(kind, n_epoch, conditioning.rate_hz / 2),
        _response(conditioning, n_epoch),
        conditioning.epoch_samples,
    )
    epoch_at = max(0, n_model - n_epoch // 2)
    spectrum_at = max(epoch_at + n_epoch, n_model + _SLOW_SAMPLES)
    spectrum_floats = max(
        _SPECTRUM_FLOATS[kind.check], 3 * n_epoch // 32 + 2
    )  # or three bits for each sample
    spectrum_floats = max(spectrum_floats, 2 * int(figures.limits.get("N_UPPER_BINS", 0)))
    sizes = {
        "EPOCH_SAMPLES": n_epoch,
        "BINS": len(response),
        "SCALE_EPOCHS": conditioning.scale_epochs,
    }
    limits = {
        "MODEL_SAMPLES": n_model,
        "EPOCH_AT": epoch_at,
        "SPECTRUM_AT": spectrum_at,
        "HAS_HIGHPASS": int(bool(conditioning.bands[0].highpass_hz)),
        "HAS_RUNNING_SCALE": int(conditioning.scale == "running"),
        "CLIP": float(conditioning.clip),
        "SEES_AROUSALS": 1,
        **figures.limits,
    }
    rules = []
    for rule in kind.rules:
        sides = ((">", rule.above), ("<", rule.below))
        tests = [
            f"features[{x.upper()}] {sign} {c_value(float(y))}"
            for sign, side in sides
            for x, y in side.items()
        ]
        is_featureless = rule.fault.name in figures.tables["FEATURELESS"]
        verdict = f"SLEEPRT_{rule.quality.upper()}, FAULT_{rule.fault.name}, {int(is_featureless)}"
        rules.append(f"    RULE({' && '.join(tests)},\n         {verdict});")
    tables = {
        name: c_values(values) for name, values in (figures.tables | {"RESPONSE": response}).items()
    }
    pieces = {
        "sleeprt.c": ("triggers.c", "answer.c", "watch.c", "epoch.c"),
        "sleeprt_filter.c": ("transform.c", "ranks.c", "filter.c", "scale.c"),
        "sleeprt_network.c": ("layers.c",),
        "sleeprt_quality.c": ("samples.c", "stuck.c", *_CHECKS[kind.check]),
    }
    sizes |= {"LONGEST_SHORT": 128, **figures.sizes}
    return SignalPath(
        pieces,
        "waveform.h",
        sizes,
        limits,
        tables | {"RULES": "\n".join(rules)},
        spectrum_at + spectrum_floats,
    )


def _of_heart(conditioning: Conditioning) -> SignalPath:
    figures, n_epoch = heart_figures(), conditioning.epoch_samples
    pieces = {
        "sleeprt.c": ("triggers.c", "answer.c", "heart.c"),
        "sleeprt_filter.c": ("ranks.c",),
        "sleeprt_network.c": ("layers.c",),
        "sleeprt_quality.c": ("rhythm.c",),
    }
    sizes, limits = (
        {"EPOCH_SAMPLES": n_epoch, **figures.sizes},
        {"SEES_AROUSALS": 0, **figures.limits},
    )
    tables = {name: c_values(values) for name, values in figures.tables.items()}
    return SignalPath(pieces, "heart.h", sizes, limits, tables, 4 * n_epoch + 2)


def _response(conditioning: Conditioning, n_epoch: int) -> list[list[int]]:
    """The filter's frequency response, as pairs of 16-bit integers."""
    response = causal_response(conditioning.bands[0], conditioning.epoch_samples) * (2**15 - 1)
    if conditioning.epoch_samples % 4 == 0:  # the last bin has no mirror image
        response[-1] /= 2
    return [
        [round(each.real), round(each.imag)]
        for each in np.resize(response, min(len(response), n_epoch * 3 // 4 + 1))
    ]
