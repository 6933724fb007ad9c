"""Hypnograms in JSON: a list of stages, as Dreem's are, or of records; or an object that holds such a list."""

import json
import math
import re
from dataclasses import replace
from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.hypnograms.clock_times import seconds_of, time_of_day
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.read_table import from_table
from sleeprt.hypnograms.size import check_cells, check_rows, read_scoring_text
from sleeprt.hypnograms.stage_names import Coding
from sleeprt.hypnograms.table_layout import MOST_NOTES, StageTable
from sleeprt.hypnograms.words import LONGEST_LABEL_CHARS, STAGE_TITLE, plain


def looks_like_json(text: str) -> bool:
    """A title such as `[Hypnogram]`, or a time such as `[23:00:00]`, begins a text file."""
    return bool(re.match(r"""\{|\[\s*([\[{"']|null|NaN|(-?[\d.]+\s*)?(,|\]\s*\Z|\Z))""", text))


def is_sidecar(path: Path) -> bool:
    """Whether a JSON file only describes a recording or a table, as those of BIDS do."""
    if re.fullmatch(r"sub-.*_(eeg|psg|ppg|events)", path.stem) or path.with_suffix(".tsv").exists():
        return True
    try:
        content = json.loads(read_scoring_text(path))
    except (ValueError, RecursionError):
        return False  # its reader will say what is wrong
    return isinstance(content, dict) and not _stage_lists(content)


def read_json(text: str, path: Path, coding: Coding | None, column: str | None, row_s: float | None) -> Hypnogram:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged JSON ({error}). Export it again.") from error
    facts = content if isinstance(content, dict) else {}
    lists = _stage_lists(content) if isinstance(content, dict) else {"stage": content}
    if not any(lists.values()):
        raise InputError(
            f'{path} holds no list of sleep stages. Give one such as [0, 0, 1], alone or under the key "stages". '
            "If this file describes a table, as in BIDS, give the table."
        )
    check_rows(path, max(map(len, lists.values())))
    notes = [f"{key}: {_cell(value)}" for key, value in facts.items() if not isinstance(value, list)][:MOST_NOTES]
    table = StageTable(str(path), *_titles_and_rows(str(path), lists, facts), notes)
    hypnogram = from_table(table, path, coding, column, row_s)
    start_s = next(
        (seconds_of(_cell(facts[key])) for key in facts if re.fullmatch("start ?(time)?", plain(key))), math.nan
    )
    return hypnogram if hypnogram.start or math.isnan(start_s) else replace(hypnogram, start=time_of_day(start_s))


def _stage_lists(content: dict[str, object]) -> dict[str, list[object]]:
    return {
        key: value
        for key, value in content.items()
        if isinstance(value, list) and (STAGE_TITLE.fullmatch(plain(key)) or plain(key) in ("labels", "epochs"))
    }


def _cell(value: object) -> str:
    if isinstance(value, list):
        return "[...]"
    if isinstance(value, dict):  # maybe a legend
        return ", ".join(f"{key}: {each}" for key, each in value.items() if isinstance(each, str | int | float))
    return "" if value is None else str(value).strip()[:LONGEST_LABEL_CHARS]


def _titles_and_rows(
    name: str, lists: dict[str, list[object]], facts: dict[str, object]
) -> tuple[list[str], list[tuple[str, list[str]]]]:
    longest = max(lists.values(), key=len)
    records = [item for item in longest if isinstance(item, dict)]
    if len(records) == len(longest):
        titles = list(dict.fromkeys(key for record in records for key in record))
        check_cells(name, len(titles) * len(records))
        rows = [[record.get(title) for title in titles] for record in records]
    else:  # lists of one length are the columns of a table
        more = {key: value for key, value in facts.items() if isinstance(value, list) and len(value) == len(longest)}
        titles, rows = list(more or lists), list(map(list, zip(*(more or lists).values(), strict=True)))
    return titles, [(f"item {at}", list(map(_cell, row))) for at, row in enumerate(rows, start=1)]
