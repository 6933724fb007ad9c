"""When each row of a table of stages begins and ends."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from sleeprt.base.arrays import Floats, Mask
from sleeprt.base.errors import InputError
from sleeprt.hypnograms.events import from_events
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.lights import lights_among
from sleeprt.hypnograms.row_length import RowLength, choose_row_length
from sleeprt.hypnograms.rows import Row
from sleeprt.hypnograms.stage_names import Coding, code_of, stage_of_name
from sleeprt.hypnograms.time_columns import (
    TimeColumns,
    counts_epochs,
    find_time_columns,
    runs_one_way,
)
from sleeprt.hypnograms.words import STAGE_TITLE, is_ordinary_event
from sleeprt.sleep.stages import EPOCH_S, UNSCORED
from sleeprt.tables.clock import Clock, date_column_for, moment_in, read_clock
from sleeprt.tables.clock_faults import without_strays, without_summer_time
from sleeprt.tables.column import Column
from sleeprt.tables.header import Kind
from sleeprt.tables.numbers import MISSING, numbers
from sleeprt.tables.table import Table
from sleeprt.tables.times import DAY_S, HOUR_S
from sleeprt.tables.titles import UNITS_S

log = logging.getLogger(__name__)

_EARLIEST_NOTE_S = 6 * HOUR_S  # before the first stage
_NO_END = (".", "...")  # Luna's: such a stage lasts until the next


@dataclass(frozen=True)
class _Times:
    how: str
    onsets_s: Floats
    durations_s: Floats  # 0 where the file gives none
    start: datetime | None = None
    row: RowLength | None = None
    in_turn: bool = False  # each row begins at the end of the last, so every one must be a stage


def place_in_time(
    table: Table, stages: Column, coding: Coding | None, row_s: float | None
) -> Hypnogram:
    named = {label: stage_of_name(label, coding) for label in set(stages.cells)}
    known = {label for label in named if named[label] is not None or code_of(label) is not None}
    scored = {label for label in known if named[label] != UNSCORED} or set(named)
    is_scored = np.array([label in scored for label in stages.cells])
    _read_lunas_epochs(table)
    with np.errstate(all="ignore"):  # a cell may hold any number
        times = _times(table, stages, is_scored, choose_row_length(table.name, table.notes, row_s))

    # Under a title such as `Stage`, a label that is not known is still meant as a stage.
    declared = set()
    if STAGE_TITLE.fullmatch(stages.words):
        declared = {label for label in named if label in known or not is_ordinary_event(label)} - {
            ""
        }
    rows = []
    timed = zip(times.onsets_s.tolist(), times.durations_s.tolist(), strict=True)
    for line, label, (onset_s, duration_s) in zip(stages.lines, stages.cells, timed, strict=True):
        is_stage = bool(duration_s) if times.in_turn else label in declared or None
        rows.append(Row(f"{table.row_name} {line}", label[:200], onset_s, duration_s, is_stage))

    notes = [
        (row.onset_s, text)
        for column in table.columns
        if column is stages or column.kind is Kind.WORD
        for row, text in zip(rows, column.cells, strict=True)
    ]
    start = times.start
    if not start and (noted := re.search(r"orig_time\W+([\d-]+[ T][\d:]+)", " ".join(table.notes))):
        start = moment_in(f"{noted[1]}+00:00")  # MNE's, always given as UTC
    if start:
        notes += _timed_notes(table.notes, start)
    hypnogram = from_events(table.name, rows, coding, f"stages in {stages.name}, {times.how}")
    return replace(hypnogram, start=start, row=times.row, lights=lights_among(notes))


def _timed_notes(notes: Sequence[str], start: datetime) -> list[tuple[float, str]]:
    """Such as `Lights off: 23:45:00` above the titles, in seconds from the start."""
    timed = []
    for note in notes:
        written = re.search(r"\d\d?:\d\d(:\d\d)?( ?[AP]M)?", note[:100], re.IGNORECASE)
        if written and (moment := moment_in(written[0])):
            ahead_s = (
                datetime.combine(start.date(), moment.time(), start.tzinfo) - start
            ).total_seconds()
            timed.append(
                ((ahead_s + _EARLIEST_NOTE_S) % DAY_S - _EARLIEST_NOTE_S, note.strip("#% "))
            )
    return timed


def _read_lunas_epochs(table: Table) -> None:
    """Luna writes a bout from epoch 5 to epoch 9 as `e:5` and `e:9`."""
    columns = [column for column in table.columns if column.cells[0].lower().startswith("e:")]
    for column, title in zip(columns, ("start epoch", "end epoch"), strict=False):
        cells = [cell.lower().removeprefix("e:") for cell in column.cells]
        table.columns[column.at] = replace(column, title=title, cells=cells)


def _times(table: Table, stages: Column, is_scored: Mask, row: RowLength) -> _Times:
    columns = find_time_columns(table, stages, np.flatnonzero(is_scored).tolist())
    onset = columns.onset
    if onset is None:
        if amounts := columns.duration or columns.end:
            return _in_turn(table, amounts, row, are_ends=amounts is columns.end)
        _warn_of_skipped_lines(table)
        each_s = np.full(len(table.rows), row.seconds)
        how = f"{row.seconds:g} s a row"
        return _Times(how, np.cumsum(each_s) - each_s, each_s, row=row, in_turn=True)

    clock = read_clock(onset, date_column_for(onset, table.columns))
    if clock.zero or clock.is_written:
        return _from_clock(table, clock, columns, is_scored, row)
    if counts_epochs(onset):
        return _from_epochs(table, onset, columns, stages, row)

    onsets_s = _seconds(onset, row)
    are_lengths = stages.at == 0 or not runs_one_way(onsets_s[is_scored])
    if not (onset.title or columns.untitled) and are_lengths and (onsets_s > 0).all():
        return _in_turn(table, onset, row, are_ends=False)  # onsets would start at 0
    if not onset.time_unit:
        _refuse_brief_stages(onset, onsets_s[is_scored], np.array(stages.cells, object)[is_scored])
    onsets_s[is_scored] = without_strays(onsets_s[is_scored], table.name)
    how = f"onsets in {onset.name} in {onset.time_unit or 'seconds'}"
    return _Times(how, onsets_s, _durations_s(columns, onsets_s, row))


def _refuse_brief_stages(onset: Column, onsets_s: Floats, labels: Floats) -> None:
    changes_s = onsets_s[np.append(True, labels[1:] != labels[:-1])]
    if (
        len(changes_s) > 2
        and np.median(np.abs(np.diff(changes_s))) < 10
        and np.ptp(changes_s) < 900
    ):
        raise InputError(
            f"{onset.table_name}: its stages are too brief for {onset.name} to hold seconds. "
            "Put the unit in its title, as in onset (min) or onset (h)."
        )


def _seconds(column: Column, row: RowLength, if_empty: float = math.nan) -> Floats:
    """Amounts of time, written as numbers or as 0:01:30."""
    unit_s = row.seconds if column.time_unit == "epochs" else UNITS_S.get(column.time_unit, 1.0)
    seconds = column.values * (1.0 if column.kind is Kind.TIME else unit_s)
    seconds[[cell.lower() in MISSING or cell in _NO_END for cell in column.cells]] = if_empty
    return seconds


def _durations_s(
    columns: TimeColumns, onsets_s: Floats, row: RowLength, clock: Clock | None = None
) -> Floats:
    column = columns.duration or columns.end or columns.untitled
    if column is None or columns.onset is None:
        return np.zeros(len(onsets_s))
    lengths_s = _seconds(column, row, if_empty=0.0)
    if column is columns.duration:
        if column.time_unit or (column.kind is Kind.TIME and column.time_format.has_seconds):
            return lengths_s
        # 10 may be seconds or minutes, and 10:00 hours or minutes. The onsets tell.
        other_s = lengths_s / 60 if column.kind is Kind.TIME else lengths_s * 60
        if _follow_on(onsets_s, other_s) and not _follow_on(onsets_s, lengths_s):
            log.info("%s: %s is in minutes, by the onsets", column.table_name, column.name)
            return other_s
        return lengths_s
    until_s = lengths_s - onsets_s
    if clock:
        until_s = read_clock(column).times - onsets_s
        if not (clock.has_date and read_clock(column).has_date) or (until_s < -DAY_S / 4).any():
            until_s = (until_s + HOUR_S) % (DAY_S / 2) - HOUR_S  # the nearest such time of day
    # In Luna, an end of +30 is a length.
    is_length = [
        end in _NO_END or (end.startswith("+") and not onset.startswith("+"))
        for onset, end in zip(columns.onset.cells, column.cells, strict=True)
    ]
    until_s = np.where(is_length, np.nan_to_num(numbers(column.cells)), until_s)
    if column is columns.end:
        return until_s

    # An untitled column holds lengths or ends: whichever makes more rows end where another begins.
    def n_meeting(durations_s: Floats) -> int:
        ends_s = np.round(onsets_s + durations_s)[durations_s > 0]
        return int(np.isin(ends_s, onsets_s.round()).sum())

    n_as_lengths = n_meeting(lengths_s)
    n_as_ends = n_meeting(until_s)
    if not (n_as_lengths or n_as_ends or len(onsets_s) == 1):
        return np.zeros(len(onsets_s))
    is_alike = column.kind is columns.onset.kind
    are_ends = is_alike and n_as_ends >= max(n_as_lengths, 0 if clock else 1)
    return until_s if are_ends and not (until_s < 0).any() else lengths_s


def _follow_on(onsets_s: Floats, durations_s: Floats) -> bool:
    """Whether most rows end just where the next one begins."""
    meets_next = np.abs(np.diff(onsets_s) - durations_s[:-1]) < 1
    return 2 * int(meets_next.sum()) >= len(onsets_s)


def _in_turn(table: Table, column: Column, row: RowLength, *, are_ends: bool) -> _Times:
    """What Visbrain calls a stage's duration is the time of its end. Ends always rise."""
    if (
        column.kind is Kind.TIME
        and not column.time_format.has_seconds
        and "hh:mm" not in column.words
    ):
        raise InputError(
            f"{table.name}: {column.sample[0]!r} in {column.name} could be hours and minutes, "
            "or minutes and seconds. Write it as hh:mm:ss."
        )
    amounts_s = _seconds(column, row)
    is_visbrain = any(re.match(r'(?i)"?\*(duration|datafile)', note) for note in table.notes)
    n_to_be_sure = 2 if is_visbrain or not column.title else 5
    if not are_ends and len(amounts_s) >= n_to_be_sure and (np.diff(amounts_s) > 0).all():
        are_ends = True
        if not is_visbrain:
            said = "%s: taking its rising numbers for the times at which stages end, as in Visbrain"
            log.warning(said, table.name)
    ends_s = amounts_s if are_ends else np.cumsum(amounts_s)
    onsets_s = np.append(0, ends_s[:-1])
    unit = column.time_unit or "seconds"
    how = f"{'ends' if are_ends else 'durations'} in {column.name} in {unit}"
    return _Times(
        how, onsets_s, ends_s - onsets_s, row=row if unit == "epochs" else None, in_turn=True
    )


def _from_epochs(
    table: Table, onset: Column, columns: TimeColumns, stages: Column, row: RowLength
) -> _Times:
    epochs = onset.values
    steps = np.diff(epochs)
    durations_s = np.full(len(epochs), row.seconds)
    if columns.duration:
        durations_s = _seconds(columns.duration, row, if_empty=0.0)
        are_all_alike = 0 < durations_s.min() == durations_s.max() < math.inf
        if row.told_by != "user" and (steps == 1).all() and are_all_alike:
            row = RowLength(float(durations_s[0]), "file")
    elif columns.end:
        # A last epoch belongs to its bout, unless the next bout begins there.
        lasts = columns.end.values
        is_included = not len(steps) or (lasts[:-1] != epochs[1:]).any()
        durations_s *= lasts - epochs + is_included
    elif len(steps) > 1 and steps.max() > 1:
        labels = np.array(stages.cells, object)
        if np.median(steps) > 1 or (labels[1:] != labels[:-1]).all():
            said = "%s lists only some epochs, so taking each stage to last until the next"
            log.warning(said, table.name)
            durations_s *= np.append(steps, 1)
    first = np.fmin.reduce(epochs, initial=1)
    how = f"epochs of {row.seconds:g} s in {onset.name}, counted from {first:g}"
    return _Times(how, (epochs - first) * row.seconds, durations_s, row=row)


def _warn_of_skipped_lines(table: Table) -> None:
    lines = np.array([row.line for row in table.rows])
    n_breaks_in_cells = ["".join(row.cells).count("\n") for row in table.rows[:-1]]
    steps = np.diff(lines) - n_breaks_in_cells
    before_skips = lines[:-1][steps > steps.min(initial=2)]
    if len(before_skips):
        log.warning(
            "%s: lines with no stage, the first after line %d, take no time. "
            "Write ? for an unscored epoch",
            table.name,
            before_skips[0],
        )


def _from_clock(
    table: Table, clock: Clock, columns: TimeColumns, is_scored: Mask, row: RowLength
) -> _Times:
    onset = clock.column
    how = f"times in {onset.name}"
    seconds = clock.times.copy()
    seconds[is_scored] = without_strays(seconds[is_scored], table.name)
    scored_s = seconds[is_scored & np.isfinite(seconds)]
    if onset.kind is Kind.TIME and not onset.time_format.has_seconds:
        _refuse_times_without_seconds(table.name, how, scored_s)
    durations_s = _durations_s(columns, seconds, row, clock)
    first_s = float(np.fmin.reduce(scored_s, initial=math.inf))
    lowest_s = float(np.fmin.reduce(seconds))

    # Unless a real date or RemLogic says that it is a time of day, a clock that starts at 0:00
    # counts the time elapsed. Such times are often written as if on some 1 January.
    start = clock.moment(round(first_s, 0))
    is_dated = start is not None and (start.month, start.day) != (1, 1) and start.year > 1970
    is_dated &= clock.has_date
    if not is_dated and not any("remlogic" in note.lower() for note in table.notes):
        if not clock.zero or (re.search("elapsed|onset", onset.words) and first_s < HOUR_S):
            return _Times(f"elapsed {how}", seconds, durations_s)
        if lowest_s % DAY_S < 1:
            return _Times(f"elapsed {how}", seconds - lowest_s, durations_s)

    if clock.may_change_for_summer:
        steady_s = without_summer_time(seconds, table.name, is_scored, durations_s)
        # A row that the change falls in still ends where the next begins.
        meets_next = np.abs(np.diff(seconds, append=np.nan) - durations_s) < 2
        moved_s = np.nan_to_num(np.diff(steady_s - seconds, append=0))
        durations_s = np.where(meets_next & (durations_s != 0), durations_s + moved_s, durations_s)
        seconds = steady_s
    if start and start.tzinfo and (not clock.is_written or onset.time_format.is_utc):
        start = start.astimezone()  # UTC says nothing of the clock on the sleeper's wall
    return _Times(how, seconds - round(first_s, 0), durations_s, start)


def _refuse_times_without_seconds(name: str, how: str, seconds: Floats) -> None:
    steps_s = set(np.diff(seconds).tolist())
    if 0 in steps_s:
        raise InputError(
            f"{name}: its {how} lack seconds, so stages share them. Write them as hh:mm:ss."
        )
    if steps_s == {60 * EPOCH_S}:
        raise InputError(
            f"{name}: its {how} seem to be minutes and seconds. Write them as hh:mm:ss."
        )
