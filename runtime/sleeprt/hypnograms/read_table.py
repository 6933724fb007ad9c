"""Hypnograms in tables: which column holds the stages, and what their numbers mean."""

import json
import re
from dataclasses import replace
from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.base.limits import check_size
from sleeprt.base.stages import UNSCORED
from sleeprt.base.text import header_key, read_text
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.rows import Flags, quoted
from sleeprt.hypnograms.stage_names import CODINGS, Coding, code_of, find_legend, stage_of_name
from sleeprt.hypnograms.table_layout import Column, StageTable, split_table
from sleeprt.hypnograms.table_times import place_in_time
from sleeprt.hypnograms.words import DURATION_TITLE, END_TITLE, EPOCH_TITLE, EVENT_TITLE, STAGE_TITLE

# Titles of columns that are not stages, though they may hold R, S1 or small numbers.
_NEVER_STAGES = re.compile(r"posi[tcz]|^b? ?pos$|^(subject|patient|participant|session|id)( id)?$|duu?r|dauer|onset")
_WSC_TITLE = "userdefinedstage"  # the Wisconsin Sleep Cohort's files have no legend, but only they use this title


def read_stage_table(text: str, path: Path, flags: Flags) -> Hypnogram:
    table = split_table(text, path, flags.coding)
    # Visbrain keeps the legend and the rows' length beside the stages, in lines such as `time 1` and `REM 4`.
    beside = path.with_name(f"{path.stem}_description.txt")
    pairs = re.findall(r"(?<!\w)(\w+)[ \t]+(-?[\d.]+)", read_text(beside, 10_000)) if beside.is_file() else []
    described = [f"{'epoch length' if name == 'time' else name} = {value}" for name, value in pairs]
    return from_table(replace(table, notes=[*table.notes, *described]), flags)


def from_table(table: StageTable, flags: Flags) -> Hypnogram:
    at = flags.column_among(table.path, [column.title for column in table.columns])
    stages = _stage_column(table, flags.coding) if at is None and len(table.columns) > 1 else table.columns[at or 0]
    check_size(table.path, {"different labels": len(set(stages.cells))})
    legend = find_legend(table.notes) or _sidecar_legend(table.path, stages.title)
    legend = legend or (CODINGS["rk"] if header_key(stages.title) == _WSC_TITLE else None)
    return place_in_time(table, stages, flags.coding_over(table.path, legend), flags.row_s)


def _stage_column(table: StageTable, coding: Coding | None) -> Column:
    """Chosen by title, or failing that by the cells. Refuses if several different columns qualify."""
    words = {c: {w for w in c.cells if w[:1].isalpha()} for c in table.columns if not _NEVER_STAGES.search(c.words)}
    check_size(table.path, {"different labels": sum(map(len, words.values()))})
    n_names = {c: len({stage_of_name(word, coding) for word in words[c]} - {None, UNSCORED}) for c in words}
    coded = [c for c in words if _holds_codes(c.cells[:2000]) and not EPOCH_TITLE.fullmatch(c.words)]
    titled, events = ([c for c in words if title.fullmatch(c.words)] for title in (STAGE_TITLE, EVENT_TITLE))
    sure = [c for c in titled if not re.search("scor|^sleep$|^state$", c.words)]
    has_lengths = any(DURATION_TITLE.search(c.words) or END_TITLE.search(c.words) for c in table.columns)
    choices = (
        [c for c in titled if header_key(c.title) == _WSC_TITLE],
        # RemLogic and Noxturnal list the stages as events. Their other column only tells in which stage an event fell.
        [c for c in events if has_lengths and n_names[c] and re.match("eve|ere|geb", c.words) and all(c.cells)],
        [c for c in titled if n_names[c] or (c in coded and (c in sure or max(n_names.values()) < 2))],
        sure[:1],  # so that the refusal names the labels that are not understood
        [c for c in events if n_names[c]] or [c for c in words if n_names[c] > 1],
        [c for c in events if c in coded] or [c for c in words if n_names[c] or c in coded],
        (titled + events)[:1],
    )
    for cell in (c.cells[0] for c in table.columns if not c.title and re.search("[;,]", c.cells[0])):
        if any(stage_of_name(part, None) not in (None, UNSCORED) for part in re.split("[;,]", cell)):
            raise InputError(f"{table.path}, {table.places[0]}, mixes separators in {quoted(cell)}. Use only one.")
    if not (found := next(filter(None, choices), None)):
        raise InputError(f"{table.path} has no column of sleep stages. Give the scorer's hypnogram.")
    # A column that repeats another, in numbers or in fewer classes, is not a second scoring.
    best = max(found, key=lambda c: (len(set(c.cells)), n_names[c]))
    if any(len(set(zip(best.cells, c.cells, strict=True))) > len(set(best.cells)) for c in found):
        names = ", ".join(c.name for c in found)
        raise InputError(f"{table.path}: any of {names} could hold the stages. Name one with --stage-column.")
    return best


def _holds_codes(cells: list[str]) -> bool:
    """Mostly small whole numbers, which do not merely count the rows."""
    codes = [code for cell in cells if (code := code_of(cell)) is not None]
    return 2 * sum(abs(code) < 10 for code in codes) > len(cells) and (len(codes) < 4 or codes != sorted(set(codes)))


def _sidecar_legend(path: Path, title: str) -> Coding | None:
    """BIDS keeps a column's levels in a JSON file beside the table, or in a folder above it."""
    above = (file for folder in list(path.resolve().parents)[:4] for file in sorted(folder.glob("task-*_events.json")))
    for sidecar in (path.with_suffix(".json"), *(file for file in above if path.stem.endswith(file.stem))):
        try:
            levels = json.loads(read_text(sidecar, first_chars=1 << 20))[title]["Levels"]
            return find_legend([f"{code}: {name}" for code, name in levels.items()])
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            continue
    return None
