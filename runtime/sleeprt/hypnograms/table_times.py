"""When each row of a table of stages begins and ends."""

import logging
import math
import re
from dataclasses import dataclass, replace
from datetime import datetime, time
from itertools import compress

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.base.errors import InputError
from sleeprt.base.stages import EPOCH_S, UNSCORED
from sleeprt.base.text import MISSING
from sleeprt.hypnograms.events import from_events
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.lights import lights_among
from sleeprt.hypnograms.row_length import RowLength, choose_row_length
from sleeprt.hypnograms.rows import Row
from sleeprt.hypnograms.stage_names import Coding, stage_of_name
from sleeprt.hypnograms.table_layout import Column, StageTable, is_value
from sleeprt.hypnograms.time_columns import TimeColumns, counts_epochs, find_time_columns, runs_one_way
from sleeprt.hypnograms.words import EVENT_TITLE, STAGE_TITLE, UNITS_S, is_ordinary_event, unit_of
from sleeprt.sources.files import moments

log = logging.getLogger(__name__)

_NO_END = (".", "...")  # Luna's: such a stage lasts until the next


@dataclass(frozen=True)
class _Times:
    how: str
    onsets_s: Floats
    durations_s: Floats  # 0 where the file gives none
    start: datetime | time | None = None
    row: RowLength | None = None
    in_turn: bool = False  # each row begins at the end of the last, so every one must be a stage


def place_in_time(table: StageTable, stages: Column, coding: Coding | None, row_s: float | None) -> Hypnogram:
    known = {label for label in set(stages.cells) if is_value(label, coding)}
    scored = {label for label in known if stage_of_name(label, coding) != UNSCORED}
    is_scored = np.array([label in scored or not scored for label in stages.cells])
    with np.errstate(all="ignore"):  # a cell may hold any number
        times = _times(table, stages, is_scored, choose_row_length(table.path, table.notes, row_s))
    declared = set(stages.cells) - {""} if STAGE_TITLE.fullmatch(stages.words) else set()
    declared = {label for label in declared if label in known or not is_ordinary_event(label)}
    timed = zip(table.places, stages.cells, times.onsets_s.tolist(), times.durations_s.tolist(), strict=True)
    rows = [Row(*each, is_stage=bool(each[3]) if times.in_turn else each[1] in declared or None) for each in timed]
    events = [column.cells for column in table.columns if column is stages or EVENT_TITLE.fullmatch(column.words)]
    lights = lights_among((row.onset_s, text) for cells in events for row, text in zip(rows, cells, strict=True))
    noted = re.search(r"orig_time\W+([\d-]+[ T][\d:]+)", " ".join(table.notes))  # MNE's, always given as UTC
    start = times.start or (moments.start_in(f"{noted[1]}+00:00") if noted else None)
    hypnogram = from_events(str(table.path), rows, coding, f"stages in {stages.name}, {times.how}")
    return replace(hypnogram, start=start, row=times.row, lights=lights)


def _times(table: StageTable, stages: Column, is_scored: Mask, row: RowLength) -> _Times:
    columns = find_time_columns(table, stages, np.flatnonzero(is_scored).tolist())
    if (onset := columns.onset) is None:
        if amounts := columns.duration or columns.end:
            return _in_turn(table, amounts, row, are_ends=amounts is columns.end)
        _warn_of_skipped_lines(table)
        each_s = np.full(len(table.places), row.seconds)
        return _Times(f"{row.seconds:g} s a row", np.cumsum(each_s) - each_s, each_s, row=row, in_turn=True)
    if not unit_of(onset.words) or np.fmin.reduce(onset.numbers) > 1e9:
        onset, end = _with_dates(table, onset), columns.end and _with_dates(table, columns.end)
        columns = replace(columns, onset=onset, end=end)
    if np.isnan(onset.numbers[is_scored]).mean() > 0.5 and any(map(moments.is_clock, compress(onset.cells, is_scored))):
        return _from_clock(table, onset, columns, is_scored, row)
    if counts_epochs(onset):
        return _from_epochs(table, onset, columns, stages, row)
    onsets_s, unit = _seconds(onset, row), unit_of(onset.words)
    are_lengths = stages is table.columns[0] or not runs_one_way(onsets_s[is_scored])
    if not (onset.title or columns.untitled) and are_lengths and (onsets_s > 0).all():
        return _in_turn(table, onset, row, are_ends=False)  # onsets would start at 0
    labels = np.array(stages.cells, object)[is_scored]
    changes_s = onsets_s[is_scored][np.append(True, labels[1:] != labels[:-1])]
    if not unit and len(changes_s) > 2 and np.median(np.abs(np.diff(changes_s))) < 10 and np.ptp(changes_s) < 900:
        raise InputError(
            f"{table.path}: its stages are too brief for {onset.name} to hold seconds. "
            "Put the unit in its title, as in onset (min) or onset (h)."
        )
    return _Times(
        f"onsets in {onset.name} in {unit or 'seconds'}", onsets_s, _durations_s(onset, columns, onsets_s, row)
    )


def _with_dates(table: StageTable, column: Column) -> Column:
    return replace(column, cells=moments.as_date_texts(column.numbers, str(table.path)) or column.cells)


def _seconds(column: Column, row: RowLength, missing: float = math.nan) -> Floats:
    seconds = column.numbers * {**UNITS_S, "epochs": row.seconds}.get(unit_of(column.words), 1.0)
    for at in np.flatnonzero(np.isnan(seconds)).tolist():
        cell = column.cells[at]
        seconds[at] = missing if cell.lower() in MISSING or cell in _NO_END else moments.seconds_of(cell)
    return seconds


def _durations_s(
    onset: Column, columns: TimeColumns, onsets_s: Floats, row: RowLength, clock: moments.Clock | None = None
) -> Floats:
    if (column := columns.duration or columns.end or columns.untitled) is None:
        return np.zeros(len(onsets_s))
    lengths_s = _seconds(column, row, missing=0.0)
    # In Luna, an end of +30 is a length.
    is_length = [end in _NO_END or end[:1] == "+" != at[:1] for at, end in zip(onset.cells, column.cells, strict=True)]
    until_s = np.where(is_length, lengths_s, clock.until_s(column.cells) if clock else lengths_s - onsets_s)
    if column is not columns.untitled:
        return lengths_s if column is columns.duration else until_s
    # An untitled column holds lengths or ends: whichever makes more rows end where another begins.
    as_lengths, as_ends = (np.isin(np.round(onsets_s + s)[s > 0], onsets_s.round()).sum() for s in (lengths_s, until_s))
    if not (as_lengths or as_ends or len(onsets_s) == 1):
        return np.zeros(len(onsets_s))
    return until_s if as_ends >= max(as_lengths, not clock) and not (until_s < 0).any() else lengths_s


def _in_turn(table: StageTable, column: Column, row: RowLength, *, are_ends: bool) -> _Times:
    """What Visbrain calls a stage's duration is the time at which it ends. Ends always rise; durations rarely do."""
    amounts_s, unit = _seconds(column, row), unit_of(column.words) or "seconds"
    is_visbrain = any(re.match(r'(?i)"?\*(duration|datafile)', note) for note in table.notes)
    if (
        not are_ends
        and (np.diff(amounts_s) > 0).all()
        and len(amounts_s) > (1 if is_visbrain or not column.title else 4)
    ):
        are_ends = True
        if not is_visbrain:
            log.warning("%s: taking its rising numbers for the times at which stages end, as in Visbrain", table.path)
    ends_s = amounts_s if are_ends else np.cumsum(amounts_s)
    onsets_s, how = np.append(0, ends_s[:-1]), f"{'ends' if are_ends else 'durations'} in {column.name} in {unit}"
    return _Times(how, onsets_s, ends_s - onsets_s, row=row if unit == "epochs" else None, in_turn=True)


def _from_epochs(table: StageTable, onset: Column, columns: TimeColumns, stages: Column, row: RowLength) -> _Times:
    epochs, labels = onset.numbers, np.array(stages.cells, object)
    steps, first, durations_s = np.diff(epochs), np.fmin.reduce(epochs, initial=1), np.full(len(epochs), row.seconds)
    if columns.duration:
        durations_s = _seconds(columns.duration, row, missing=0.0)
        if row.told_by != "user" and (steps == 1).all() and 0 < durations_s.min() == durations_s.max() < math.inf:
            row = RowLength(float(durations_s[0]), "file")
    elif last := columns.end or (columns.untitled if onset.cells[0].startswith(("e:", "E:")) else None):
        # A last epoch belongs to its bout, unless the next begins there.
        durations_s *= last.numbers - epochs + (not len(steps) or (last.numbers[:-1] != epochs[1:]).any())
    elif len(steps) > 1 and steps.max() > 1 and (np.median(steps) > 1 or (labels[1:] != labels[:-1]).all()):
        log.warning("%s lists only some epochs, so taking each stage to last until the next", table.path)
        durations_s *= np.append(steps, 1)
    how = f"epochs of {row.seconds:g} s in {onset.name}, counted from {first:g}"
    return _Times(how, (epochs - first) * row.seconds, durations_s, row=row)


def _warn_of_skipped_lines(table: StageTable) -> None:
    lines = np.array([int(place.split()[-1]) for place in table.places])
    steps = np.diff(lines) - [text.count("\n") for text in table.row_texts()[:-1]]
    for line in lines[:-1][steps > steps.min(initial=2)][:1]:
        said = "%s: lines with no stage, the first after line %d, take no time. Write ? for an unscored epoch"
        log.warning(said, table.path, line)


def _from_clock(table: StageTable, onset: Column, columns: TimeColumns, is_scored: Mask, row: RowLength) -> _Times:
    clock, how = moments.read_clock(onset.cells, table.row_texts()), f"times in {onset.name}"
    scored = np.flatnonzero(is_scored & np.isfinite(clock.seconds))
    steps_s = set(np.diff(clock.seconds[scored]).tolist())
    if (0 in steps_s or steps_s == {60 * EPOCH_S}) and not any(moments.has_seconds(onset.cells[at]) for at in scored):
        fault = "lack seconds, so stages share them" if 0 in steps_s else "seem to be minutes and seconds"
        raise InputError(f"{table.path}: its {how} {fault}. Write them as hh:mm:ss.")
    durations_s = _durations_s(onset, columns, clock.seconds, row, clock)
    first_s, lowest_s = float(clock.seconds[scored].min()), float(np.fmin.reduce(clock.seconds))
    # Unless a real date or RemLogic says that it is a time of day, a clock that starts at 0:00 is elapsed time.
    if not clock.is_dated and not any("remlogic" in note.lower() for note in table.notes):
        if re.search("elapsed|onset", onset.words) and first_s < moments.HOUR_S:
            return _Times(f"elapsed {how}", clock.seconds, durations_s)
        if lowest_s % moments.DAY_S < 1:
            return _Times(f"elapsed {how}", clock.seconds - lowest_s, durations_s)
    seconds, durations_s = clock.steady(str(table.path), is_scored, durations_s)
    return _Times(how, seconds - math.floor(first_s), durations_s, clock.moment(first_s))
