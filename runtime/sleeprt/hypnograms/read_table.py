"""Hypnograms in tables: which column holds the stages, and what their numbers mean."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.base.limits import check_size
from sleeprt.base.text import parse_json, read_text
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.rows import Flags, names_of, quoted
from sleeprt.hypnograms.stage_names import CODINGS, Coding, code_of, find_legend, stage_of_name
from sleeprt.hypnograms.table_times import place_in_time
from sleeprt.hypnograms.words import (
    EVENT_TITLE,
    STAGE_TITLE,
    is_ordinary_event,
    is_title,
    is_worded_as_stage,
)
from sleeprt.sleep.stages import UNSCORED
from sleeprt.tables.column import Column
from sleeprt.tables.header import VALUES, Header, Kind, kind_of_cell
from sleeprt.tables.rows import Row
from sleeprt.tables.table import Table, read_table, table_of
from sleeprt.tables.titles import DURATION_TITLE, END_TITLE, EPOCH_TITLE

log = logging.getLogger(__name__)

# Titles of columns that are not stages, though they may hold R, S1 or small numbers.
_NEVER_STAGES = re.compile(
    r"posi[tcz]|^b? ?pos$|^(subject|patient|participant|session|id)( id)?$|duu?r|dauer|onset"
)
_TOTAL = re.compile(r"(total|sum)s?\W*", re.IGNORECASE)
_WSC_TITLE = "userdefinedstage"  # the Wisconsin Sleep Cohort's files have no legend


def _kind_of(cell: str, coding: Coding | None) -> Kind:
    kind = kind_of_cell(cell.removeprefix("e:"))  # Luna writes epoch 5 as e:5
    if kind is not Kind.WORD or (stage := stage_of_name(cell, coding)) is None:
        return kind
    return Kind.NOTHING if stage == UNSCORED else Kind.LABEL


def read_stage_table(path: Path, flags: Flags) -> Hypnogram:
    kind_of = partial(_kind_of, coding=flags.coding)
    table = read_table(path, kind_of=kind_of)
    cells = {cell for column in table.columns for cell in column.cells[:1000]}
    if not any(kind_of(cell) in VALUES for cell in cells):
        found = ""
        if table.head:
            found = f"; line {table.head[-1].line} is {quoted(' '.join(table.head[-1].cells))}"
        raise InputError(
            f"{path} holds no sleep stages that are understood{found}. Give the scorer's "
            "hypnogram, or say what each of its names means, as in --coding NAME=W,OTHER=N1."
        )
    if table.rows and _TOTAL.fullmatch(table.rows[-1].cells[0]):
        table = table.retitled([column.title for column in table.columns], table.rows[:-1])
    if len(table.columns) == 1 and table.header.titles:
        table = _with_lone_title_checked(table)

    # Visbrain keeps the legend and the rows' length beside the stages: `REM 4`, `time 1`.
    beside = path.with_name(f"{path.stem}_description.txt")
    if beside.is_file():
        for name, value in re.findall(r"(?<!\w)(\w+)[ \t]+(-?[\d.]+)", read_text(beside, 10_000)):
            table.notes.append(f"{'epoch length' if name == 'time' else name} = {value}")
    return from_table(table, flags)


def _with_lone_title_checked(table: Table) -> Table:
    """Above a bare column, a word may be a title, or a stage that we do not know."""
    title = table.columns[0].title
    if is_title(title) and not is_worded_as_stage(title) and title.lower() != "sleep":
        return table.retitled([title], [row for row in table.rows if row.cells != [title]])
    alike = [at for at, row in enumerate(table.head) if row.cells == [title]]
    if len(alike) > 1:
        return table.retitled([""], table.head[alike[0] :])
    if alike:
        line = table.head[alike[0]].line
        log.warning(
            "%s: taking %s (line %d) for a title, not an epoch", table.name, quoted(title), line
        )
    return table


def table_of_items(
    path: Path, titles: list[str], items: Sequence[list[str]], notes: list[str], item_name: str
) -> Table:
    """For the lists in JSON and XML."""
    if not (titles and items):
        raise InputError(f"{path} holds no sleep stages. Give the scorer's hypnogram.")
    check_size(path, cells=len(titles) * len(items))
    rows = [Row(at, cells) for at, cells in enumerate(items, start=1)]
    table = table_of(str(path), Header(0, len(titles), titles), rows, notes)
    return replace(table, row_name=item_name)


def from_table(table: Table, flags: Flags) -> Hypnogram:
    person = table.person_column()
    if person and not (person.words == "name" and _names_events(person, flags.coding)):
        table.refuse_several_people(person.cells)
    at = flags.column_among(table.name, [column.title for column in table.columns])
    if at is None and len(table.columns) > 1:
        stages = _stage_column(table, flags.coding)
    else:
        stages = table.columns[at or 0]
    check_size(table.name, different_labels=len(set(stages.cells)))
    legend = find_legend(table.notes) or _sidecar_legend(Path(table.name), stages.title)
    if not legend and stages.key == _WSC_TITLE:
        legend = CODINGS["rk"]
    return place_in_time(table, stages, flags.coding_over(table.name, legend), flags.row_s)


def _names_events(column: Column, coding: Coding | None) -> bool:
    labels = set(column.cells[:1000])
    return any(is_ordinary_event(label) or _kind_of(label, coding) in VALUES for label in labels)


def _stage_column(table: Table, coding: Coding | None) -> Column:
    """Chosen by its title, or else by its cells. Refuses if several different columns qualify."""
    _refuse_mixed_separators(table)
    columns = [column for column in table.columns if not _NEVER_STAGES.search(column.words)]
    words = {column: {cell for cell in column.cells if cell[:1].isalpha()} for column in columns}
    check_size(table.name, different_labels=sum(map(len, words.values())))
    n_stages = {
        column: len({stage_of_name(word, coding) for word in words[column]} - {None, UNSCORED})
        for column in columns
    }
    named = [column for column in columns if n_stages[column]]
    varied = [column for column in columns if n_stages[column] > 1]
    coded = [column for column in columns if _holds_codes(column)]
    titled = [column for column in columns if STAGE_TITLE.fullmatch(column.words)]
    surely_titled = [each for each in titled if not re.search("scor|^sleep$|^state$", each.words)]
    events = [column for column in columns if EVENT_TITLE.fullmatch(column.words)]

    # RemLogic and Noxturnal list the stages as events. Their column titled as stages only tells
    # in which stage an event fell.
    logged = [each for each in events if re.match("eve|ere|geb", each.words) and all(each.cells)]
    if not any(DURATION_TITLE.search(c.words) or END_TITLE.search(c.words) for c in table.columns):
        logged = []

    def both(some: Sequence[Column], others: Sequence[Column]) -> list[Column]:
        return [column for column in some if column in others]

    best_first = (
        table.matching(_WSC_TITLE),
        both(logged, named),
        both(titled, named + both(coded, surely_titled if varied else titled)),
        surely_titled[:1],  # so that the refusal names the labels that are not understood
        both(events, named),
        varied,
        both(events, coded),
        both(columns, named + coded),
        (titled + events)[:1],
    )
    found = next(filter(None, best_first), None)
    if found is None:
        raise InputError(
            f"{table.name} has no column of sleep stages. Give the scorer's hypnogram."
        )

    # A column that repeats another, in numbers or in fewer classes, is not a second scoring.
    best = max(found, key=lambda column: (len(set(column.cells)), n_stages[column]))
    n_labels = len(set(best.cells))
    if any(len(set(zip(best.cells, each.cells, strict=True))) > n_labels for each in found):
        names = names_of([column.title for column in table.columns])
        raise InputError(
            f"{table.name}: any of {', '.join(names[column.at] for column in found)} could hold "
            "the stages. Name one with --stage-column."
        )
    return best


def _refuse_mixed_separators(table: Table) -> None:
    for column in table.columns:
        parts = re.split("[;,]", column.cells[0])
        holds_a_stage = any(stage_of_name(part, None) not in (None, UNSCORED) for part in parts)
        if not column.title and len(parts) > 1 and holds_a_stage:
            raise InputError(
                f"{table.name}, {table.row_name} {column.lines[0]}, mixes separators in "
                f"{quoted(column.cells[0])}. Use only one."
            )


def _holds_codes(column: Column) -> bool:
    """Mostly small whole numbers, which do not merely count the rows."""
    cells = column.cells[:2000]
    codes = [code for cell in cells if (code := code_of(cell)) is not None]
    counts_rows = EPOCH_TITLE.fullmatch(column.words) or (
        len(codes) > 3 and codes == sorted(set(codes))
    )
    return 2 * sum(abs(code) < 10 for code in codes) > len(cells) and not counts_rows


def _sidecar_legend(path: Path, title: str) -> Coding | None:
    """BIDS keeps a column's levels in a JSON file beside the table, or in a folder above it."""
    sidecars = [path.with_suffix(".json")]
    for folder in list(path.resolve().parents)[:4]:
        shared = sorted(folder.glob("task-*_events.json"))
        sidecars += [file for file in shared if path.stem.endswith(file.stem)]
    for sidecar in sidecars:
        try:
            levels = parse_json(read_text(sidecar, first_chars=1 << 20))[title]["Levels"]
            return find_legend([f"{code}: {name}" for code, name in levels.items()])
        except (ValueError, KeyError, TypeError, AttributeError):
            continue
    return None
