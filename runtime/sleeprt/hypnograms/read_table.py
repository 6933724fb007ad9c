"""Hypnograms in text and CSV: a stage a line, or a table with onsets, clock times or epoch numbers."""

import json
import logging
import re
from dataclasses import replace
from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.base.stages import LIGHT, NREM, UNSCORED
from sleeprt.base.text import header_key, read_text, to_number
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.rows import quoted
from sleeprt.hypnograms.size import check_labels
from sleeprt.hypnograms.stage_names import CODINGS, Coding, find_legend, stage_of_name
from sleeprt.hypnograms.table_layout import StageTable, is_value, split_table
from sleeprt.hypnograms.table_times import place_in_time
from sleeprt.hypnograms.words import DURATION_TITLE, END_TITLE, EPOCH_TITLE, EVENT_TITLE, STAGE_TITLE, plain

log = logging.getLogger(__name__)

_NEVER_STAGES = re.compile(r"posi[tcz]|^(subject|patient|participant|session|id)( id)?$")  # though they hold R or S1


def read_stage_table(path: Path, coding: Coding | None, column: str | None, row_s: float | None) -> Hypnogram:
    table = split_table(path, coding)
    return from_table(replace(table, notes=[*table.notes, *_description(path)]), path, coding, column, row_s)


def from_table(
    table: StageTable, path: Path, coding: Coding | None, column: str | None, row_s: float | None
) -> Hypnogram:
    at = _stage_column(table, column, coding)
    legend = find_legend(table.notes) or _sidecar_legend(path, table.titles[at])
    # WSC files have no legend, but their title is theirs alone.
    legend = legend or (CODINGS["rk"] if header_key(table.titles[at]) == "userdefinedstage" else None)
    if legend and coding and any(coding.get(code, stage) != stage for code, stage in legend.items()):
        log.warning("%s has a legend that differs from --coding; going by the legend", path)
    return place_in_time(table, at, {**(coding or {}), **(legend or {})} or None, row_s)


def _stage_column(table: StageTable, wanted: str | None, coding: Coding | None) -> int:
    keys, titles = [header_key(title) for title in table.titles], [plain(title) for title in table.titles]
    if wanted and header_key(wanted) in keys:
        return keys.index(header_key(wanted))
    if len(keys) == 1:
        return 0
    columns = [at for at, title in enumerate(titles) if not _NEVER_STAGES.search(title)]
    found = _named_columns(table, columns, coding) or _coded_columns(table, columns, coding)
    found = [at for at in found if keys[at] == "userdefinedstage"] or found
    if not found:
        raise InputError(f"{table.name} has no column of sleep stages. Give the scorer's hypnogram.")
    if len(found) > 1:
        names = ", ".join(quoted(table.titles[at] or f"column {at + 1}") for at in found)
        raise InputError(f"{table.name}: any of {names} could hold the stages. Name a titled one with --stage-column.")
    return found[0]


def _named_columns(table: StageTable, columns: list[int], coding: Coding | None) -> list[int]:
    labels = {at: set(table.cells(at)) for at in columns}
    check_labels(table.name, sum(cell[:1].isalpha() for cells in labels.values() for cell in cells))
    stages = {
        at: {stage_of_name(cell, coding) for cell in labels[at] if cell[:1].isalpha()} - {None, UNSCORED}
        for at in columns
    }
    named = [at for at in columns if stages[at]]
    titles = [plain(title) for title in table.titles]
    if any(DURATION_TITLE.search(title) or END_TITLE.search(title) for title in titles):
        # RemLogic and Noxturnal list the stages as events. Their other column only tells in which stage an event fell.
        events = [at for at in named if EVENT_TITLE.fullmatch(titles[at]) and "" not in labels[at]]
        named = [at for at in events if titles[at].startswith(("eve", "ere", "geb"))] or named
    return [at for at in named if not stages[at] & {LIGHT, NREM}] or named  # the finest scoring


def _coded_columns(table: StageTable, columns: list[int], coding: Coding | None) -> list[int]:
    titles = [plain(title) for title in table.titles]
    sample = table.sample()
    for place, row in [] if any(titles) else sample.rows[:1]:
        if glued := [cell for cell in row if re.search("[;,]", cell) and any(map(_is_name, re.split("[;,]", cell)))]:
            raise InputError(f"{table.name}, {place}, mixes separators in {quoted(glued[0])}. Use one throughout.")
    coded = [
        at
        for at in columns
        if all(abs(to_number(cell) or 0) < 10 for cell in sample.cells(at))
        and any(is_value(cell, coding) for cell in sample.cells(at))
        and not EPOCH_TITLE.fullmatch(titles[at])
    ]
    titled = [at for at in columns if STAGE_TITLE.fullmatch(titles[at]) or EVENT_TITLE.fullmatch(titles[at])]
    titled = [at for at in titled if titles[at] not in ("sleep", "state")] or titled
    # A column of stages may hold codes such as 99, or names that are not understood, which its refusal will then name.
    sure = [at for at in titled if STAGE_TITLE.fullmatch(titles[at]) and "scor" not in titles[at]]
    return [at for at in coded if at in titled] or sure[:1] or coded or titled[:1]


def _is_name(text: str) -> bool:
    return stage_of_name(text, None) not in (None, UNSCORED)


def _description(path: Path) -> list[str]:
    """Visbrain keeps the legend and the rows' length beside the stages, in lines such as `time 1` and `REM 4`."""
    beside = path.with_name(f"{path.stem}_description.txt")
    pairs = re.findall(r"(?<!\w)(\w+)[ \t]+(-?[\d.]+)", read_text(beside)) if beside.is_file() else []
    return [f"{'epoch length' if name == 'time' else name} = {value}" for name, value in pairs]


def _sidecar_legend(path: Path, title: str) -> Coding | None:
    """BIDS keeps a column's levels in a JSON file beside the table, or in a folder above it."""
    inherited = [
        file for folder in list(path.resolve().parents)[:4] for file in sorted(folder.glob("task-*_events.json"))
    ]
    for sidecar in (
        path.with_suffix(".json"),
        *(file for file in inherited if path.stem.endswith(file.stem)),
    ):
        try:
            levels = json.loads(read_text(sidecar))[title]["Levels"]
            return find_legend([f"{code}: {name}" for code, name in levels.items()])
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            continue
    return None
