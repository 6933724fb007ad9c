"""A spec: what a third-party model takes and gives."""

import difflib
import math
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from sleeprt.base import Floats, InputError
from sleeprt.base.toml import read_toml
from sleeprt.sleep import EPOCH_S, N1, N2, N3, REM, STAGES, Band, Conditioning, W

SPECS = Path(__file__).parent / "specs"
MOST_WINDOW_VALUES = 16_000_000
# LIGHT and NREM map wholly to N2. If split among their stages, they could lose to a less probable
# class.
_STAGE_OF_CLASS = {"W": W, "WAKE": W, "N1": N1, "N2": N2, "N3": N3, "N4": N3, "REM": REM, "R": REM}
_STAGE_OF_CLASS |= {"LIGHT": N2, "DEEP": N3, "NREM": N2}
_ARTEFACT = ("ARTEFACT", "ARTIFACT")
_CHOICES = {
    "scale": ("iqr", "zscore", "microvolts"),
    "output": ("logits", "probabilities"),
    "layout": ("batch", "epochs", "samples", "channels", "one"),
    "output_layout": ("epochs", "classes"),
    "classes": (*_STAGE_OF_CLASS, *_ARTEFACT),
}
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    Sequence[str]: "a list of texts in quotes",
}


@dataclass(frozen=True)
class Spec:
    name: str
    roles: Sequence[str]  # in the order of its channels
    rate_hz: float
    window_epochs: int
    layout: Sequence[str]  # with no `epochs` axis, the window's samples follow each other
    scale: str
    output: str
    classes: Sequence[str]
    highpass_hz: float = 0.0
    lowpass_hz: float = 0.0
    scale_epochs: int = 240  # how many past epochs the scale is computed from
    clip: float = 0.0  # after scaling; 0: none
    gain: float = 1.0  # applied after scaling and clipping
    lookahead: int = 0
    output_name: str = ""  # default: the first that holds floating-point numbers
    output_layout: Sequence[str] = ()  # needed only with as many epochs as classes
    summary: str = ""
    training_data: Sequence[str] = ()
    limits: Sequence[str] = ()

    @property
    def epoch_samples(self) -> int:
        return round(self.rate_hz * EPOCH_S)

    @property
    def conditioning(self) -> Conditioning:
        """The runtime does `iqr`, as a causal running scale. The graph does `zscore`."""
        bands = tuple(Band(role, self.highpass_hz, self.lowpass_hz) for role in self.roles)
        scale = "running" if self.scale == "iqr" else "none"
        return Conditioning(
            bands, self.epoch_samples, scale, self.scale_epochs, clip=self.clip or 1e6
        )

    @property
    def input_shape(self) -> list[int]:
        n_samples = self.epoch_samples * (1 if "epochs" in self.layout else self.window_epochs)
        sizes = {"epochs": self.window_epochs, "samples": n_samples, "channels": len(self.roles)}
        return [sizes.get(axis, 1) for axis in self.layout]

    @property
    def n_classes(self) -> int:
        return 3 if "NREM" in self.classes else 4 if "LIGHT" in self.classes else 5

    @property
    def has_artefact(self) -> bool:
        return any(name in _ARTEFACT for name in self.classes)

    @property
    def to_stages(self) -> Floats:
        """(classes, stages).

        Artefact is shared evenly, so that it makes no stage probable and fires no trigger.
        """
        rows = {
            name: np.eye(len(STAGES))[_STAGE_OF_CLASS[name]]
            for name in self.classes
            if name not in _ARTEFACT
        }
        used = np.max(list(rows.values()), axis=0)
        return np.array([rows.get(name, used / used.sum()) for name in self.classes], np.float32)


def load_spec(name: str) -> Spec:
    """From a file, or by the name of one that we ship."""
    shipped = {path.stem: path for path in sorted(SPECS.glob("*.toml"))}
    path = Path(name) if Path(name).is_file() else shipped.get(name.removesuffix(".toml"))
    if path is None:
        raise InputError(f"No spec {name!r}. Give a TOML file or one of: {', '.join(shipped)}.")
    table, known = read_toml(path), {entry.name: entry for entry in fields(Spec)}
    try:
        for key in table.keys() - known.keys():
            near = difflib.get_close_matches(key, known, 1)
            raise ValueError(
                f"{key} is unknown. "
                f"{f'Did you mean {near[0]}?' if near else 'Known: ' + ', '.join(known)}"
            )
        if lacking := [
            key for key, entry in known.items() if entry.default is MISSING and key not in table
        ]:
            raise ValueError(f"it lacks {', '.join(lacking)}. Add a line for each")
        spec = Spec(**{key: _checked(key, value, known[key].type) for key, value in table.items()})
        _refuse_contradictions(spec)
    except ValueError as error:
        raise InputError(
            f"In the spec {path}, {error}".rstrip(".") + "." * (not str(error).endswith("?"))
        ) from error
    return spec


def _checked(key: str, value: Any, kind: Any) -> Any:
    is_list = kind == Sequence[str]
    items = value if is_list and isinstance(value, list) else [value]
    allowed = (str,) if is_list else (int, float) if kind is float else (kind,)
    if is_list != isinstance(value, list) or any(type(item) not in allowed for item in items):
        raise ValueError(f"{key} is {value!r}; give {_KINDS[kind]}")
    if kind in (int, float) and not 0 <= value <= 1e9:
        raise ValueError(f"{key} is {value}; give 0 to 1e9")
    if key in _CHOICES or key == "roles":
        items = [
            item.strip().upper() if key == "classes" else item.strip().lower() for item in items
        ]
    if unknown := [item for item in items if item not in _CHOICES.get(key, items)]:
        raise ValueError(f"{key} has {unknown[0]!r}; give one of {', '.join(_CHOICES[key])}")
    return tuple(items) if is_list else items[0]


def _refuse_contradictions(spec: Spec) -> None:
    if not math.isclose(spec.rate_hz * EPOCH_S, spec.epoch_samples, abs_tol=0.15):
        raise ValueError(
            f"rate_hz is {spec.rate_hz}; give one with a whole number of samples in 30 s"
        )
    if not (spec.name.strip() and spec.gain):
        raise ValueError("name must not be empty, nor gain 0")
    n_values = spec.window_epochs * spec.conditioning.epoch_samples * len(spec.roles)
    if not 0 < n_values <= MOST_WINDOW_VALUES or spec.scale_epochs > 2880:
        raise ValueError(
            f"the window has {n_values:,} values; "
            f"give 1 to {MOST_WINDOW_VALUES:,}, and scale_epochs up to 2880"
        )
    if spec.highpass_hz >= min(spec.lowpass_hz or math.inf, spec.rate_hz / 2):
        raise ValueError(
            f"highpass_hz is {spec.highpass_hz}; give less than lowpass_hz and half of rate_hz"
        )
    named = [axis for axis in spec.layout if axis != "one"]
    if len(set(named)) < len(named) or not {
        "samples",
        *["channels"] * (len(spec.roles) > 1),
    } <= set(named):
        raise ValueError(
            f"layout is {list(spec.layout)}; "
            "name samples once, and channels too if there are several"
        )
    if spec.output_layout and sorted(spec.output_layout) != ["classes", "epochs"]:
        raise ValueError(
            f"output_layout is {list(spec.output_layout)}; name epochs and classes, once each"
        )
    stages = [_STAGE_OF_CLASS[name] for name in spec.classes if name not in (*_ARTEFACT, "N4")]
    needed = {5: [W, N1, N2, N3, REM], 4: [W, N2, N3, REM], 3: [W, N2, REM]}[spec.n_classes]
    if sorted(stages) != needed:
        raise ValueError(
            f"classes is {list(spec.classes)}; give in its order W, N1, N2, N3 and REM, or W, "
            "LIGHT, DEEP and REM, or W, NREM and REM, and maybe ARTEFACT"
        )
