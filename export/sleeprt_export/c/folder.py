"""The library's files: C templates, filled in for one model and sampling rate."""

import json
import re
from collections.abc import Mapping
from pathlib import Path

import onnx

from sleeprt import __version__
from sleeprt.base import MAX_RATE_HZ, InputError, parse_json, refuse_to_replace, write_file
from sleeprt.conditioning import FAULT_TEXTS, LIBRARY_FILE, LIBRARY_FORMAT
from sleeprt.models import LEAN_KEY, card_in, carried_model
from sleeprt.sleep import EPOCH_S, KINDS, Conditioning, kind_of
from sleeprt_export.c.network import network_code
from sleeprt_export.c.signal_path import signal_path
from sleeprt_export.c.text import c_defines, c_string

_TEMPLATES = (
    Path(__file__).parent / "library"
)  # joined into four files, so that users' lists of sources stay valid
_BUILD_DIR = Path(__file__).parent / "around"
_OPENING = """\
/* Made by `sleeprt export --target c`; export again to change it. */
#define SLEEPRT_INSIDE
#include "sleeprt.h"
"""


def library_rate_hz(name: str, conditioning: Conditioning, rate_hz: float | None) -> float:
    """Refuses a model or a rate that cannot become C."""
    if conditioning.needs_future or conditioning.remove_ecg:
        need = (
            "the whole night" if conditioning.needs_future else "an ECG beside its other channels"
        )
        raise InputError(
            f"{name} needs {need}, so it cannot become C. Export a causal eeg_crnn or ppg_crnn."
        )
    if conditioning.roles[0] == "heart":
        if rate_hz not in (None, conditioning.rate_hz):
            raise InputError(
                f"{name} takes each beat as it comes, and has no rate. Leave out --rate."
            )
        return conditioning.rate_hz
    if rate_hz is None:
        raise InputError(
            "--target c needs the rate at which the device samples, such as --rate 250."
        )
    least_hz = KINDS[kind_of(conditioning.roles[0])].least_rate_hz
    if not least_hz <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"--rate is {rate_hz:g}; {name} needs {least_hz:g} to {MAX_RATE_HZ:g} samples a second."
        )
    if abs(15 * rate_hz - round(15 * rate_hz)) > 1e-3:
        raise InputError(
            f"At {rate_hz:g} Hz, 15 s hold no whole number of samples. "
            f"Resample in the firmware, and give --rate {round(rate_hz)}."
        )
    return round(EPOCH_S * rate_hz) / EPOCH_S


def library_files(
    content: bytes, origin: str, rate_hz: float | None, weight_bits: int = 8
) -> dict[str, str]:
    """From a model file.

    Small layers, and those that take a spectrum, always have weights of 16 bits.
    """
    card = card_in(content, origin)
    rate_hz = library_rate_hz(card.name, card.conditioning, rate_hz)
    if (
        graph := content if card.is_of_heart else carried_model(content, LEAN_KEY)
    ) is None or card.precision != "fp32":
        raise InputError(
            f"{origin} holds no one-channel graph in fp32, as this release's eeg_crnn, ppg_crnn "
            "and heart_gru do. If it is one of those, give its training folder or its .pt file "
            "instead."
        )
    path = signal_path(card.conditioning, rate_hz)
    network = network_code(onnx.load_from_string(graph), card.name, weight_bits)
    model = re.sub(r"[^A-Za-z0-9_. -]", "_", card.name)
    rate = "" if card.is_of_heart else f"{rate_hz:g}"
    name = "_".join(re.findall(r"[a-z0-9]+", f"sleeprt {model.lower()} {rate}"))
    sizes = {"MODEL": c_string(model), "RATE_HZ": repr(rate_hz), **path.sizes}
    sizes |= {
        "MEMORY_FLOATS": network.memory_floats,
        "WORK_FLOATS": max(network.work_floats, path.work_floats),
    }

    fillings = path.tables | network.tables | {"NAME": name, "MODEL": model}
    faults = {f"FAULT_{key}": c_string(text) for key, text in FAULT_TEXTS.items()}
    fillings |= {"LIMITS": c_defines(path.limits | network.limits | faults), "VERSION": __version__}
    files = _headers(
        name,
        c_defines(sizes, "SLEEPRT_"),
        _filled(_TEMPLATES / "inside.h", fillings),
        path.declarations,
    )
    for file_name, pieces in path.pieces.items():
        files[file_name] = "\n".join(
            (_OPENING, *(_filled(_TEMPLATES / piece, fillings) for piece in pieces))
        )
    files |= {file_name: _filled(file, fillings) for file_name, file in _build_files().items()}
    about = {
        "format": LIBRARY_FORMAT,
        "rate_hz": rate_hz,
        "card": json.loads(card.to_json()),
        "files": sorted(files),
    }
    return files | {LIBRARY_FILE: json.dumps(about, indent=1) + "\n"}


def _build_files() -> dict[str, Path]:
    return {
        file.relative_to(_BUILD_DIR).as_posix(): file
        for file in sorted(_BUILD_DIR.rglob("*"))
        if file.is_file()
    }


def _filled(file: Path, fillings: Mapping[str, str]) -> str:
    return re.sub(r"@([A-Z_]+)@", lambda found: fillings[found[1]], file.read_text())


def _headers(name: str, sizes: str, inside: str, declarations: str) -> dict[str, str]:
    """Symbols get the model's prefix, so that several models can be linked.

    `sleeprt.h` defines short aliases.
    """
    fillings = {
        "DECLARATIONS": (_TEMPLATES / declarations).read_text().rstrip(),
        "GUARD": f"{name.upper()}_DECLARED",
    }
    plain = _filled(_TEMPLATES / "sleeprt.h", fillings | {"CONSTANTS": sizes, "INSIDE": ""})
    own_names = [
        "state",
        "watch",
        *re.findall(r"^(?!typedef)\w[\w *]*\bsleeprt_(\w+)\(", plain + inside, re.M),
    ]
    short = c_defines({each: f"{name}_{each}" for each in own_names}, "sleeprt_")
    long = re.sub(rf"\bsleeprt_({'|'.join(own_names)})\b", rf"{name}_\1", plain)
    long = re.sub(
        rf"\bSLEEPRT_(H|{'|'.join(re.findall(r'SLEEPRT_([A-Z_]+) ', sizes))})\b",
        rf"{name.upper()}_\1",
        long,
    )
    fillings |= {"CONSTANTS": f"{sizes}\n\n{short}", "INSIDE": inside}
    return {"sleeprt.h": _filled(_TEMPLATES / "sleeprt.h", fillings), f"{name}.h": long}


def refuse_to_overwrite(out: Path, files: Mapping[str, str], *, force: bool) -> None:
    if out.is_file() or out.suffix.lower() == ".onnx":
        raise InputError(f"--out is {out}, but --target c writes a folder. Give a folder's name.")
    earlier = _earlier_files(out)
    for name in sorted(files):
        refuse_to_replace(out / name, force=force or name in earlier)


def _earlier_files(folder: Path) -> list[str]:
    """The files of an earlier export in this folder."""
    try:
        return [LIBRARY_FILE, *map(str, parse_json((folder / LIBRARY_FILE).read_bytes())["files"])]
    except (OSError, ValueError, TypeError, KeyError):
        return []


def write_library(files: Mapping[str, str], folder: Path) -> None:
    """Also removes the header of an earlier export's other model."""
    for name in _earlier_files(folder):
        if name not in files and re.fullmatch(r"sleeprt_\w+\.h", name):
            (folder / name).unlink(missing_ok=True)
    for name, text in files.items():
        write_file(folder / name, text.encode())
