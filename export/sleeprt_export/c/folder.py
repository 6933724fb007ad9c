"""The library's files: the hand-written ones, with what a model and a rate decide filled in."""

import json
import math
import re
from pathlib import Path

import numpy as np
import onnx

from sleeprt.base import EPOCH_S, KINDS, MAX_RATE_HZ, Card, Conditioning, InputError, kind_of
from sleeprt.conditioning import LIBRARY_FILE, LIBRARY_FORMAT, causal_response, firmware_limits
from sleeprt.models import LEAN_KEY, card_in, carried_model
from sleeprt_export.c.network import network_code

HAND_WRITTEN = Path(__file__).parent / "library"
_CONSTANTS_MARK = "/* The model's constants. */"


def refuse_unfit(name: str, conditioning: Conditioning, rate_hz: float) -> None:
    if conditioning.needs_future or conditioning.remove_ecg:
        need = "the whole night" if conditioning.needs_future else "an ECG beside its other channels"
        raise InputError(f"{name} needs {need}, so it cannot become C. Export a causal eeg_crnn or ppg_crnn.")
    least_hz = KINDS[kind_of(conditioning.roles[0])].least_rate_hz
    if not least_hz <= rate_hz <= MAX_RATE_HZ:
        raise InputError(f"--rate is {rate_hz:g}; {name} needs {least_hz:g} to {MAX_RATE_HZ:g} samples a second.")
    if abs(15 * rate_hz - round(15 * rate_hz)) > 1e-3:
        raise InputError(
            f"At {rate_hz:g} Hz, 15 s hold no whole number of samples. "
            f"Resample in the firmware, and give --rate {round(rate_hz)}."
        )


def library_files(content: bytes, origin: str, rate_hz: float) -> dict[str, str]:
    """From a model file."""
    card = card_in(content, origin)
    refuse_unfit(card.name, card.conditioning, rate_hz)
    if (lean := carried_model(content, LEAN_KEY)) is None:
        raise InputError(
            f"{origin} holds no one-channel graph, which only this release's fp32 eeg_crnn and ppg_crnn do. "
            "If it is one of those two, give its training folder or its .pt file instead."
        )
    network = network_code(onnx.load_from_string(lean), card.name)
    n_epoch = round(EPOCH_S * rate_hz)
    response = _response(card.conditioning, n_epoch)
    table = "".join(f"    {{{_literal(each.real)}, {_literal(each.imag)}}},\n" for each in response)
    defines = _constants(card, n_epoch, len(response), network.work_floats)
    files = {path.name: path.read_text() for path in sorted(HAND_WRITTEN.iterdir())}
    files["sleeprt.h"] = files["sleeprt.h"].replace(_CONSTANTS_MARK, f"{_CONSTANTS_MARK}\n{defines}")
    files["sleeprt_network.c"] = f"{network.source}\nconst float sleeprt_response[SLEEPRT_BINS][2] = {{\n{table}}};\n"
    about = {"format": LIBRARY_FORMAT, "rate_hz": n_epoch / EPOCH_S, "card": json.loads(card.to_json())}
    return files | {LIBRARY_FILE: json.dumps(about, indent=1) + "\n"}


def _response(conditioning: Conditioning, n_epoch: int) -> list[complex]:
    """The filter's, times what the inverse transform of a real signal gives each bin."""
    n_window = n_epoch * 3 // 2
    response = 2 * causal_response(conditioning.bands[0], conditioning.epoch_samples) / n_window
    if conditioning.epoch_samples % 4 == 0:  # the last bin has no mirror image
        response[-1] /= 2
    return list(response[: n_window // 2 + 1])


def _constants(card: Card, n_epoch: int, n_bins: int, network_floats: int) -> str:
    conditioning, limits = card.conditioning, firmware_limits(card.conditioning.roles[0])
    scratch_at = max(n_epoch, conditioning.epoch_samples)
    scratch_floats = max(2 * n_bins, conditioning.epoch_samples, conditioning.scale_epochs)
    values: dict[str, float] = {
        "EPOCH_SAMPLES": n_epoch,
        "LEAD_SAMPLES": n_epoch // 2,
        "MODEL_SAMPLES": conditioning.epoch_samples,
        "BINS": n_bins,
        "HAS_HIGHPASS": int(bool(conditioning.bands[0].highpass_hz)),
        "RUNNING_SCALE": int(conditioning.scale == "running"),
        "SCALE_EPOCHS": conditioning.scale_epochs,
        "CLIP": float(conditioning.clip),
        "MEMORY_FLOATS": card.state_size,
        "SCRATCH_AT": scratch_at,
        "WORK_FLOATS": max(network_floats, scratch_at + scratch_floats),
        "GAP_SAMPLES": math.ceil(limits.pop("LONGEST_BRIDGE_S") * n_epoch / EPOCH_S),
        **limits,
    }
    lines = {"MODEL": json.dumps(re.sub(r"[^A-Za-z0-9_. -]", "_", card.name)), "RATE_HZ": repr(n_epoch / EPOCH_S)}
    lines |= {key: _literal(value) if isinstance(value, float) else str(value) for key, value in values.items()}
    return "\n".join(f"#define SLEEPRT_{key} {text}" for key, text in lines.items())


def _literal(value: float) -> str:
    return f"{np.float32(value if abs(value) > 1e-37 else 0)!s}f"
