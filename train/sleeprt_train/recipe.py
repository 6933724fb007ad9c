"""Recipes: short TOML files that say what to train and how."""

import difflib
import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar

from sleeprt.base import InputError
from sleeprt.base.toml import NotToml, parse_toml, read_toml
from sleeprt.sleep import REM_RULES, Conditioning
from sleeprt_train.data.augment_settings import Augment
from sleeprt_train.networks import FAMILIES
from sleeprt_train.networks.base import Network

RECIPES = Path(__file__).parent / "recipes"
_Section = TypeVar("_Section")
_CHOICES = {
    "network": tuple(FAMILIES),
    "conditioning": ("causal", "published"),
    "optimiser": ("adam", "adamw", "muon"),
    "schedule": ("constant", "cosine", "step", "plateau"),
    "imbalance": ("baseline", "weighted", "balanced", "class_weights"),
    "rem_rule": REM_RULES,
}
_LOSS_WEIGHTS = (
    "imbalance",
    "stage_weights",
    "eeg_only_wake_weight",
    "eeg_only_n3_weight",
    "early_n3_weight",
    "low_pass_wake_weight",
)
_AT_LEAST_ONE = ("steps", "batch", "run_epochs", "decay_steps", "decay_passes", "checkpoint_steps")


@dataclass(frozen=True)
class Training:
    steps: int = 2000
    # Fewer steps, where they would make more passes over the training epochs than this; 0: no
    # limit.
    passes: int = 0
    batch: int = 16  # runs in a batch, on each rank
    run_epochs: int = 1
    optimiser: str = "adam"
    learning_rate: float = 1e-3
    weight_decay: float = 0.0
    schedule: str = "constant"
    decay_steps: int = 50_000  # `step`: a tenth after each so many steps
    decay_passes: int = 5  # `plateau`: a half after so many validations with no lower loss
    imbalance: str = "baseline"
    stage_weights: Sequence[float] = (1.0, 1.0, 1.0, 1.0, 1.0)
    eeg_only_wake_weight: float = (
        1.0  # a further factor on wake with no EOG or EMG, where it is easily missed
    )
    eeg_only_n3_weight: float = 1.0  # the same for N3
    low_pass_wake_weight: float = 1.0  # on wake whose beta `augment.low_pass` has taken
    early_n3_weight: float = 1.0  # and on N3 within six minutes of N2; under 1, N3 is called later
    label_smoothing: float = 0.0
    validation_share: float = 0.1
    validation_steps: int = 0  # 0: after each pass over the training epochs
    patience: int = 0  # stop after so many validations with no lower loss; 0 never stops early
    checkpoint_steps: int = 200
    trim_wake_minutes: float = 0.0  # 0 keeps all wake
    freeze_encoder: bool = False
    freeze_norms: bool = (
        False  # batch norms keep their statistics, which a few nights would otherwise replace
    )
    rehearsal: float = (
        0.0  # with --init: the loss weight for keeping the parent's answers on simulated signal
    )
    teachers: Sequence[str] = ()  # checkpoints whose mean answer is a soft label
    soft_share: float = 0.5  # of the loss, where there are teachers
    bfloat16: bool = (
        False  # faster on a CPU that has instructions for it, and far slower on any other
    )
    seed: int = 0


@dataclass(frozen=True)
class About:
    """What goes on the card."""

    summary: str = ""
    lookahead: int = 0
    rem_rule: str = "off"
    notice: str = ""
    training_data: Sequence[str] = ()
    limits: Sequence[str] = ()
    night_digests: Sequence[str] = ()  # training fills it
    classes: int = 5  # and this


@dataclass(frozen=True)
class Search:
    """The bounds of `tune`. The defaults are the published ones."""

    most_blocks: int = 10
    widest_kernel: int = 50
    filters: Sequence[int] = (8, 16, 32, 64)


@dataclass(frozen=True)
class Recipe:
    network: str = ""
    name: str = ""
    conditioning: str = "causal"
    signal: dict[str, Any] = field(
        default_factory=dict
    )  # changes to the network's usual conditioning
    model: dict[str, Any] = field(default_factory=dict)
    training: Training = Training()
    augment: Augment = Augment()  # noqa: RUF009
    search: Search = Search()
    card: About = About()
    sources: Sequence[dict[str, Any]] = ()  # used when no --data is given

    def resolved_conditioning(self) -> Conditioning:
        family = FAMILIES[self.network]
        usual = family.conditioning
        if self.conditioning == "published":
            usual = replace(usual, **family.published)
        try:
            return Conditioning.from_dict(asdict(usual) | self.signal)
        except (TypeError, ValueError) as error:
            raise InputError(f"The recipe's [signal] is wrong: {error}.") from error

    def source_weights(self) -> dict[str, float]:
        return {
            source.get("name", source["kind"]): source.get("weight", 1.0) for source in self.sources
        }

    def build(self) -> Network:
        conditioning = self.resolved_conditioning()
        try:
            return FAMILIES[self.network].build(conditioning, **self.model)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"The recipe's [model] does not fit {self.network}: {error}."
            ) from error


def load_recipe(
    name: str, changes: Sequence[str] = (), *, with_data: bool = False, parent: Recipe | None = None
) -> Recipe:
    """`name` is a bundled recipe or a file.

    Each change is `section.key=value`. `parent` is to be fine-tuned.
    """
    table = _read(name, (), with_data=with_data)
    if parent:
        # With other weights in the loss, it would learn other odds of the stages, on every rig.
        weights = {key: getattr(parent.training, key) for key in _LOSS_WEIGHTS}
        table = _merged(table, {"training": weights, "augment": asdict(parent.augment)})
        table = _extended(table, read_toml(RECIPES / "defaults" / "fine_tuning.toml"))
    return recipe_from_dict(_extended(table, own_settings(name, changes, with_data=with_data)))


def own_settings(
    name: str, changes: Sequence[str] = (), *, with_data: bool = False
) -> dict[str, Any]:
    """What the user wrote, without what a bundled recipe supplies."""
    return _extended(
        _read(name, (), with_data=with_data, with_bundled=False), changed_settings(changes)
    )


def bundled_digest() -> str:
    """Changes whenever a release changes a bundled recipe."""
    return hashlib.sha256(
        b"".join(path.read_bytes() for path in sorted(RECIPES.rglob("*.toml")))
    ).hexdigest()[:16]


def changed_settings(changes: Sequence[str]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for change in changes:
        key, equals, value = change.partition("=")
        if not equals:
            raise InputError(
                f"--set takes KEY=VALUE, such as training.steps=100; found {change!r}."
            )
        for spelling in (value, repr(value)):  # a bare word is a string
            try:
                table = _merged(table, parse_toml(f"{key}={spelling}", "--set"))
                break
            except NotToml:
                continue
        else:
            raise InputError(
                f"--set cannot read {change!r}. Write it as in a recipe: training.steps=100."
            )
    return table


def recipe_from_dict(table: Mapping[str, Any]) -> Recipe:
    recipe = _section(Recipe(), {"network": "", **table}, "")
    if len(recipe.training.stage_weights) != 5:
        raise InputError("training.stage_weights needs five numbers: W, N1, N2, N3 and REM.")
    if recipe.training.soft_share > 1:
        raise InputError(
            f"The recipe's training.soft_share is {recipe.training.soft_share}; expected 0 to 1."
        )
    if not all(isinstance(name, str) for name in recipe.training.teachers):
        raise InputError('training.teachers needs names or paths in quotes, such as ["eeg_crnn"].')
    return replace(recipe, name=recipe.name or recipe.network)


def _read(
    name: str, seen: tuple[Path, ...], *, with_data: bool, with_bundled: bool = True
) -> dict[str, Any]:
    beside = seen[-1].parent / name if seen else Path(name)
    path = beside if beside.is_file() else RECIPES / f"{name}.toml"
    if not path.is_file():
        known = ", ".join(sorted(file.stem for file in RECIPES.glob("*.toml")))
        raise InputError(f"No recipe {name!r}. Give a TOML file or one of: {known}.")
    if path.resolve() in seen:
        raise InputError(f"{path} extends itself. Remove its `extends` line.")
    if path.parent == RECIPES and not with_bundled:
        return {}
    table = read_toml(path)
    parent, for_data = table.pop("extends", None), table.pop("with_data", {})
    if not isinstance(for_data, dict):
        raise InputError(f"In {path}, with_data must be a table, as in [with_data.training].")
    table = _extended(table, for_data) if with_data else table
    if not parent:
        return table
    return _extended(
        _read(str(parent), (*seen, path.resolve()), with_data=with_data, with_bundled=with_bundled),
        table,
    )


def _extended(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Whoever sets the steps gets that many, whatever limit on passes came before."""
    before, now = base.get("training"), changes.get("training")
    if isinstance(before, dict) and isinstance(now, dict) and "steps" in now:
        base = base | {"training": {key: value for key, value in before.items() if key != "passes"}}
    return _merged(base, changes)


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    return base | {
        key: _merged(base[key], value)
        if isinstance(value, dict) and isinstance(base.get(key), dict)
        else value
        for key, value in changes.items()
    }


def _section(defaults: _Section, table: Mapping[str, Any], prefix: str) -> _Section:
    known = [entry.name for entry in fields(defaults)]  # type: ignore[arg-type]
    values = {}
    for key, value in table.items():
        if key not in known:
            near = difflib.get_close_matches(key, known, 1)
            fix = f"Did you mean {near[0]}?" if near else f"Known: {', '.join(known)}."
            raise InputError(f"The recipe has an unknown key {prefix}{key}. {fix}")
        default = getattr(defaults, key)
        if hasattr(default, "__dataclass_fields__") and isinstance(value, dict):
            values[key] = _section(default, value, f"{key}.")
        else:
            values[key] = _checked(f"{prefix}{key}", value, default)
    return replace(defaults, **values)  # type: ignore[type-var]


def _checked(key: str, value: Any, default: Any) -> Any:
    name = key.rpartition(".")[2]
    if isinstance(default, float) and type(value) is int and abs(value) < 2**63:
        value = float(value)
    if isinstance(default, tuple) and isinstance(value, list):
        value = tuple(value)
    if name in _CHOICES and isinstance(value, str):
        value = value.lower()
    if isinstance(default, tuple) and not isinstance(value, tuple):
        raise InputError(
            f"The recipe's {key} is {value!r}; expected a list in brackets, such as [{value!r}]."
        )
    if type(value) is not type(default):
        raise InputError(f"The recipe's {key} is {value!r}; expected a value like {default!r}.")
    if name in _CHOICES and value not in _CHOICES[name]:
        raise InputError(
            f"The recipe's {key} is {value!r}; expected one of {', '.join(_CHOICES[name])}."
        )
    least = int(name in _AT_LEAST_ONE)
    if isinstance(value, int | float) and not least <= value < math.inf:
        raise InputError(f"The recipe's {key} is {value}; expected {least} or more.")
    return value
