"""Hypnograms in JSON: a list of stages, as Dreem's are, or of records; or an object that holds such
a list.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from sleeprt.base.errors import InputError
from sleeprt.base.limits import check_size
from sleeprt.base.text import parse_json, read_text
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.read_table import from_table, table_of_items
from sleeprt.hypnograms.rows import Flags
from sleeprt.hypnograms.words import LONGEST_LABEL_CHARS, STAGE_TITLE
from sleeprt.tables.clock import moment_in
from sleeprt.tables.titles import plain


def is_sidecar(path: Path) -> bool:
    """Whether a JSON file only describes a recording or a table, as those of BIDS do."""
    if re.fullmatch(r"sub-.*_(eeg|psg|ppg|events)", path.stem) or path.with_suffix(".tsv").exists():
        return True
    try:
        content = parse_json(read_text(path, first_chars=1 << 20))
    except ValueError:
        return False  # its reader will say what is wrong
    return isinstance(content, dict) and not _stage_list(content, None)


def read_json(path: Path, flags: Flags) -> Hypnogram:
    check_size(path, bytes=path.stat().st_size)
    text = re.sub(r"(?m)^(```|//).*", "", read_text(path))
    check_size(path, cells=sum(map(text.count, ",[{")))
    try:
        content = parse_json(text)
    except ValueError as error:
        raise InputError(f"{path} is damaged JSON ({error}). Export it again.") from error
    facts = content if isinstance(content, dict) else {"stage": content}
    check_size(path, different_labels=len(facts))
    items = _stage_list(facts, flags.column)
    if items and isinstance(items[0], list) and items[0] and isinstance(items[0][0], dict):
        items = items[0]  # ScoringHero lists the epochs, and then the events
    if not items:
        raise InputError(
            f"{path} holds no list of sleep stages. Give one such as [0, 0, 1], alone or under "
            f'the key "stages". '
            "If this file describes a table, as in BIDS, give the table."
        )
    check_size(path, rows=len(items))
    if all(isinstance(item, dict) for item in items):
        titles = list(dict.fromkeys(key for item in items for key in item))
        check_size(path, cells=len(titles) * len(items))
        rows = [[item.get(title) for title in titles] for item in items]
    elif all(isinstance(item, list) for item in items):
        titles, rows = [""] * max(map(len, items)), items
    else:  # lists of one length are the columns of a table
        titles = [
            key
            for key, value in facts.items()
            if isinstance(value, list) and len(value) == len(items)
        ]
        rows = list(map(list, zip(*(facts[title] for title in titles), strict=True)))
    notes = [
        f"{key}: {_cell(value)}" for key, value in facts.items() if not isinstance(value, list)
    ]
    cells = [list(map(_cell, row)) for row in rows]
    hypnogram = from_table(table_of_items(path, titles, cells, notes, "item"), flags)
    starts = (
        moment_in(_cell(facts[key])) for key in facts if re.fullmatch("start ?(time)?", plain(key))
    )
    return replace(hypnogram, start=hypnogram.start or next(starts, None))


def _stage_list(content: dict[str, object], wanted: str | None) -> list[Any]:
    lists = {plain(key): value for key, value in content.items() if isinstance(value, list)}
    titled = [
        lists[key] for key in lists if STAGE_TITLE.fullmatch(key) or key in ("labels", "epochs")
    ]
    return lists.get(plain(wanted or "")) or max(titled, key=len, default=[])


def _cell(value: object) -> str:
    if isinstance(value, dict):  # maybe a legend
        return ", ".join(
            f"{key}: {each}" for key, each in value.items() if isinstance(each, str | int | float)
        )
    return (
        ""
        if value is None
        else "[...]"
        if isinstance(value, list)
        else str(value).strip()[:LONGEST_LABEL_CHARS]
    )
