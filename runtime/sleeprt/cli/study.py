"""`--study`: `stream`'s options in a TOML file, with a table that gives each participant sham or
real cues.
"""

import difflib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from sleeprt.base.errors import InputError
from sleeprt.tables.records import read_records
from sleeprt.tables.titles import key_of

_FLAGS_ONLY = ("--study", "--force")  # a file that forced would replace a night at each start
_IS_SHAM = {
    "sham": True,
    "control": True,
    "real": False,
    "active": False,
    "stim": False,
    "verum": False,
}


@dataclass(frozen=True)
class Study:
    path: Path
    allocation: Path | None


def load_study(context: click.Context, _: click.Parameter, path: Path | None) -> Study | None:
    """The file's values become the options' defaults, so that flags override them.

    Paths are relative to it.
    """
    if path is None:
        return None
    from sleeprt.base.toml import read_toml

    options = {
        flag[2:]: each
        for each in context.command.params
        for flag in each.opts
        if flag not in _FLAGS_ONLY
    }
    table, defaults = read_toml(path), {}
    allocation = table.pop("allocation", None)
    for key, value in table.items():
        if (option := options.get(key.replace("_", "-"))) is None:
            near = difflib.get_close_matches(key, [*options, "allocation"], 1)
            fix = (
                f"Did you mean {near[0]}?"
                if near
                else "Its keys are the options of `sleeprt stream`, and allocation."
            )
            raise InputError(f"{path} has an unknown key {key!r}. {fix}")
        defaults[option.name] = _default(context, option, key, value, path)
    if not isinstance(allocation, str | None):
        raise InputError(
            f"{path} has allocation = {allocation!r}. Give a table's name, such as "
            f'"allocation.csv".'
        )
    context.default_map = {
        name: value for name, value in defaults.items() if name and value is not None
    }
    return Study(path, path.parent / allocation if allocation else None)


def _default(
    context: click.Context, option: click.Parameter, key: str, value: Any, study: Path
) -> Any:
    assert isinstance(option, click.Option)
    if isinstance(value, bool) and not option.is_flag and key == "serve":
        return option.flag_value if value else None
    values = value if isinstance(value, list) and option.multiple else [value]
    if not all(
        isinstance(each, str | int | float) and isinstance(each, bool) == option.is_flag
        for each in values
    ):
        wanted = (
            "true or false"
            if option.is_flag
            else "a list of texts"
            if option.multiple
            else "a text or a number"
        )
        raise InputError(f"{study} has {key} = {value!r}. Give {wanted}.")
    texts = [_located(key, str(each), study.parent) for each in values]
    try:
        converted = [option.type(text, None, context) for text in texts]
    except click.BadParameter as error:
        raise InputError(f"{study} has a wrong {key}: {error.message}") from error
    return converted if option.multiple else converted[0]


def _located(key: str, text: str, folder: Path) -> str:
    if key == "cue":
        return re.sub(
            r"(?i)(,\s*sound\s*=\s*)([^,]+)", lambda match: match[1] + str(folder / match[2]), text
        )
    is_path = key == "out" or (
        key in ("source", "model") and len(text) < 255 and (folder / text).exists()
    )
    return str(folder / text) if is_path else text


def check_participant(participant: str) -> None:
    if not re.fullmatch(r"\w[\w.-]{0,63}", participant):
        raise InputError(
            f"--participant is {participant!r}. It names a folder, so give letters, digits, _ . "
            "and -."
        )


def gets_sham(allocation: Path, participant: str | None) -> bool:
    """No error message names a condition, so that the study stays blinded."""
    if participant is None:
        raise InputError(
            f"The study takes sham or real from {allocation}. "
            "Say whose night it is: --participant ID."
        )
    records = read_records(allocation, ("participant", "condition"))
    if not records:
        raise InputError(
            f"{allocation} needs the columns participant and condition. "
            "Add a row with those titles."
        )
    own = [
        (line, row)
        for line, row in records.items()
        if row.get("participant", "").casefold() == participant.casefold()
    ]
    if len(own) != 1:
        raise InputError(
            f"{allocation} has {len(own)} rows for {participant!r}. "
            "Give each night one, with an ID of its own."
        )
    if (condition := key_of(own[0][1].get("condition", ""))) not in _IS_SHAM:
        raise InputError(
            f"{allocation}, line {own[0][0]}, has a condition that is not known. "
            "Write sham or real."
        )
    return _IS_SHAM[condition]
