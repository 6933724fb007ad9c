"""When each row of a table of stages begins and ends."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time
from itertools import accumulate, pairwise

from sleeprt.base.errors import InputError
from sleeprt.base.stages import EPOCH_S, UNSCORED
from sleeprt.base.text import to_number
from sleeprt.hypnograms import clock_times
from sleeprt.hypnograms.events import stage_spans
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.row_length import RowLength, choose_row_length, stated_row_s
from sleeprt.hypnograms.rows import Row, one_after_another, quoted
from sleeprt.hypnograms.stage_names import Coding, stage_of_name
from sleeprt.hypnograms.table_layout import StageTable, is_value
from sleeprt.hypnograms.time_columns import TimeColumns, find_time_columns
from sleeprt.hypnograms.words import STAGE_TITLE, is_ordinary_event, plain

log = logging.getLogger(__name__)

_UNITS_S = {r"ms|millis\w*": 0.001, r"mins?|minut\w+": 60.0, r"h|hrs?|hours?": 3600.0, r"epochs?": EPOCH_S}
_NO_AMOUNT = ("", "-", "n/a", "na", "nan")
_FEWEST_RISING_ROWS = 5  # fewer durations can rise by chance


@dataclass(frozen=True)
class _Times:
    onsets_s: list[float]
    durations_s: list[float] | None = None
    start: time | None = None
    row: RowLength | None = None
    are_all_stages: bool = False  # as they must be where each row begins at the end of the last


def place_in_time(table: StageTable, stage_column: int, coding: Coding | None, row_s: float | None) -> Hypnogram:
    labels = table.cells(stage_column)
    known = {label for label in set(labels) if is_value(label, coding)}
    scored = {label for label in known if stage_of_name(label, coding) != UNSCORED}
    is_scored = [label in scored or not scored for label in labels]
    columns = find_time_columns(
        replace(table, rows=[row for row, kept in zip(table.rows, is_scored, strict=True) if kept]), stage_column
    )
    rows = [Row(place, label) for (place, _), label in zip(table.rows, labels, strict=True)]
    times = _times(table, columns, labels, is_scored, row_s)
    if times is None:
        _refuse_unknown_times(table, columns.numeric)
        _refuse_sample_numbers(table)
        _warn_of_skipped_lines(table)
        return one_after_another(table.name, rows, coding, _row_length(table, row_s))
    is_titled = bool(STAGE_TITLE.fullmatch(plain(table.titles[stage_column])))
    declared = {
        label: times.are_all_stages or (is_titled and bool(label) and (label in known or not is_ordinary_event(label)))
        for label in set(labels)
    }
    timed = [
        Row(row.place, row.label, onset_s, duration_s, declared[row.label] or None)
        for row, onset_s, duration_s in zip(rows, times.onsets_s, times.durations_s or [0.0] * len(rows), strict=True)
    ]
    if times.are_all_stages:  # a row that takes no time is none
        timed = [row if row.duration_s else replace(row, is_stage=False) for row in timed]
    onsets_s = {row.onset_s for row in timed if row.label in scored and math.isfinite(row.onset_s)}
    if len(onsets_s) > 2 and max(onsets_s) - min(onsets_s) < 0.5 * (len(onsets_s) - 1) and not times.row:
        raise InputError(f"{table.name}: its times are too close together to be seconds. Give onsets in seconds.")
    return Hypnogram(table.name, stage_spans(table.name, timed, coding), times.start or _stated_start(table), times.row)


def _times(
    table: StageTable, columns: TimeColumns, labels: list[str], is_scored: list[bool], row_s: float | None
) -> _Times | None:
    durations_s = None if columns.duration is None else _seconds(table, columns.duration, missing=0.0)
    if any(re.match(r'"?\*(duration|datafile)', plain(note)) for note in table.notes) and len(columns.numeric) == 1:
        return _from_visbrain(table, _seconds(table, columns.numeric[0]))
    if columns.onset is not None:
        seconds = _seconds(table, columns.onset)
        if durations_s is None and columns.end is not None:
            durations_s = [end - onset for onset, end in zip(seconds, _seconds(table, columns.end), strict=True)]
        if columns.has_clock:
            return _from_clock(table, columns.onset, durations_s, is_scored)
        return _from_onsets(table, columns, seconds, durations_s)
    if columns.end is not None:
        return _until(_seconds(table, columns.end))
    if columns.counters:
        return _from_counters(table, columns, durations_s, row_s, labels)
    if columns.duration is None:
        return None
    _refuse_unknown_times(table, [at for at in columns.numeric if at != columns.duration])
    return _in_turn(table, _seconds(table, columns.duration), _FEWEST_RISING_ROWS)


def _row_length(table: StageTable, given_s: float | None) -> RowLength:
    return choose_row_length(table.name, stated_row_s(table.notes), given_s)


def _seconds(table: StageTable, column: int, missing: float = math.nan) -> list[float]:
    """NaN for a cell that cannot be read, which matters only if its row is a stage."""
    words = re.findall(r"[^\W_]+", plain(table.titles[column]))
    words = words[1:] or words
    unit_s = next((s for unit, s in _UNITS_S.items() if any(re.fullmatch(unit, word) for word in words)), 1.0)

    def seconds(cell: str) -> float:
        if cell.lower() in _NO_AMOUNT:
            return missing
        return clock_times.seconds_of(cell) if (number := to_number(cell)) is None else number * unit_s

    return list(map(seconds, table.cells(column)))


def _from_onsets(
    table: StageTable, columns: TimeColumns, onsets_s: list[float], durations_s: list[float] | None
) -> _Times:
    """They may be epoch numbers or Unix times."""
    assert columns.onset is not None
    first_s = min(filter(math.isfinite, onsets_s), default=0.0)
    if re.search(r"\bepochs?\b", plain(table.titles[columns.onset])):
        if durations_s and columns.duration is None:  # a last epoch belongs to its bout, unless the next begins there
            meet = [onset + length for onset, length in zip(onsets_s, durations_s[:-1], strict=False)] == onsets_s[1:]
            durations_s = durations_s if meet and len(onsets_s) > 1 else [each + EPOCH_S for each in durations_s]
        return _Times([onset - min(first_s, EPOCH_S) for onset in onsets_s], durations_s)
    if 1e9 < first_s < 4e9:
        began = datetime.fromtimestamp(first_s)
        log.warning("%s: taking its Unix times in this machine's zone, so it begins at %s", table.name, began.time())
        return _Times([onset - int(first_s) for onset in onsets_s], durations_s, began.time().replace(microsecond=0))
    return _Times(onsets_s, durations_s)


def _stated_start(table: StageTable) -> time | None:
    """As MNE notes it."""
    stated = re.search(r"orig_time\W+[\d-]+[ T](\d\d:\d\d:\d\d)", " ".join(table.notes))
    return clock_times.time_of_day(clock_times.seconds_of(stated[1])) if stated else None


def _until(ends_s: list[float]) -> _Times:
    onsets_s = [0.0, *ends_s[:-1]]
    return _Times(onsets_s, [end - onset for onset, end in zip(onsets_s, ends_s, strict=True)], are_all_stages=True)


def _from_visbrain(table: StageTable, amounts_s: list[float]) -> _Times:
    """What Visbrain calls a stage's duration is the time at which it ends. True durations add up to its total."""
    total = re.search(r"\*duration sec\W+(\d{1,9})", plain(" ".join(table.notes)))
    add_up = total is not None and abs(sum(amounts_s) - int(total[1])) < 1
    return _until(list(accumulate(amounts_s)) if add_up else amounts_s)


def _in_turn(table: StageTable, amounts_s: list[float], fewest_rising_rows: int) -> _Times:
    """Durations, unless they only rise, as in a Visbrain file without its notes."""
    rise = not any(later <= earlier for earlier, later in pairwise(amounts_s))
    if rise and len(amounts_s) >= fewest_rising_rows:
        log.warning("%s: taking its rising numbers for the times at which stages end, as in Visbrain", table.name)
        return _until(amounts_s)
    if rise and len(amounts_s) > 2:
        log.warning("%s: taking its rising numbers for durations; if stages end then, title them End", table.name)
    return _until(list(accumulate(amounts_s)))


def _from_counters(
    table: StageTable, columns: TimeColumns, durations_s: list[float] | None, row_s: float | None, labels: list[str]
) -> _Times:
    """Epoch numbers from 0 or 1; or, with no titles, onsets and then durations or ends."""
    first, *more = columns.counters
    values = [math.nan if (number := to_number(cell)) is None else number for cell in table.cells(first)]
    steps = sorted(later - earlier for earlier, later in pairwise(values))
    if table.titles[first] or (steps and steps[len(steps) // 2] == 1):
        usual_s = sorted(durations_s)[len(durations_s) // 2] if durations_s else 0
        is_even = durations_s is not None and 0 < usual_s < math.inf and set(durations_s) == {usual_s}
        row = RowLength(usual_s, "file") if is_even and set(steps) == {1} else _row_length(table, row_s)
        lowest = min(1, *values)
        onsets_s = [(number - lowest) * row.seconds for number in values]
        if not durations_s and len(steps) > 1 and steps[-1] > 1 and all(a != b for a, b in pairwise(labels)):
            log.warning("%s lists only changes of stage, so taking each to last until the next", table.name)
            durations_s = [*(later - earlier for earlier, later in pairwise(onsets_s)), row.seconds]
        return _Times(onsets_s, durations_s or [row.seconds] * len(values), row=None if durations_s else row)
    if more:
        second = _seconds(table, more[0], missing=0.0)
        are_ends = len(values) > 1 and second[:-1] == values[1:]
        return _Times(values, [end - onset for onset, end in zip(values, second, strict=True)] if are_ends else second)
    if columns.stage_leads and not any(value <= 0 for value in values):  # onsets would start at 0
        return _in_turn(table, values, fewest_rising_rows=2)
    return _Times(values)


def _refuse_unknown_times(table: StageTable, columns: Sequence[int]) -> None:
    for at in columns:
        values = [to_number(cell) or 0 for cell in table.cells(at)]
        steps = {later - earlier for earlier, later in pairwise(values)}
        if len(values) > 3 and min(steps) > 0 and steps not in ({1}, {EPOCH_S}):
            title = quoted(table.titles[at])
            raise InputError(f"{table.name}: {title} may hold times. Title it onset (seconds) or epoch.")


def _refuse_sample_numbers(table: StageTable) -> None:
    """They need a rate, unless they only count even rows from the start."""
    for at in (at for at, title in enumerate(table.titles) if "sample" in plain(title)):
        values = [to_number(cell) or 0 for cell in table.cells(at)]
        steps = {later - earlier for earlier, later in pairwise(values)}
        if steps and min(steps) > 0 and (len(steps) > 1 or values[0] > 1):
            raise InputError(
                f"{table.name} places its stages by {quoted(table.titles[at])} alone. "
                "Divide that by the rate, and title it onset (seconds)."
            )


def _warn_of_skipped_lines(table: StageTable) -> None:
    numbers = [int(place.split()[-1]) for place, _ in table.rows]
    steps = [later - earlier for earlier, later in pairwise(numbers)]
    usual_step = min(steps, default=1)
    if after := [number for number, step in zip(numbers, steps, strict=False) if step > usual_step]:
        log.warning(
            "%s: lines with no stage, the first after line %d, take no time. Write ? for an unscored epoch",
            table.name,
            after[0],
        )


def _from_clock(table: StageTable, column: int, durations_s: list[float] | None, is_scored: list[bool]) -> _Times:
    cells = table.cells(column)
    seconds = {at: clock_s for at, cell in enumerate(cells) if not math.isnan(clock_s := clock_times.seconds_of(cell))}
    scored = [at for at in seconds if is_scored[at]]
    if len({cells[at] for at in scored}) < len(scored) and not any(clock_times.has_seconds(cells[at]) for at in scored):
        raise InputError(
            f"{table.name}: its times, such as {quoted(cells[scored[0]])}, lack seconds, so stages share them. "
            "Export it again, and if it passes through a spreadsheet, format that column as hh:mm:ss."
        )
    steps_s = {seconds[later] - seconds[earlier] for earlier, later in pairwise(scored)}
    if steps_s == {60 * EPOCH_S} and not any(clock_times.has_seconds(cells[at]) for at in scored):
        raise InputError(
            f"{table.name}: its times, such as {quoted(cells[scored[0]])}, seem to be minutes and seconds. "
            "Write them as hh:mm:ss, or as seconds."
        )
    dates = clock_times.dates_in([" ".join([cells[at], *table.rows[at][1]]) for at in seconds])
    since_midnight_s = dict(zip(seconds, clock_times.unwrapped(list(seconds.values()), dates), strict=True))
    first_s = min(since_midnight_s[at] for at in scored)
    if durations_s:  # from an end after midnight
        period_s = clock_times.DAY_S / (2 if clock_times.lacks_am_and_pm(list(seconds.values())) else 1)
        durations_s = [each + period_s if each < -period_s / 2 else each for each in durations_s]
    # Unless a real date or RemLogic says that it is a time of day, a clock that starts at 0:00 is elapsed time.
    is_dated = dates is not None and dates[0].year > 1970 and (dates[0].month, dates[0].day) != (1, 1)
    is_time_of_day = is_dated or any("remlogic" in note.lower() for note in table.notes)
    is_elapsed = min(since_midnight_s.values()) % clock_times.DAY_S < 1 and not is_time_of_day
    if re.search("elapsed|onset", plain(table.titles[column])) and seconds[scored[0]] < 3600 and not is_dated:
        return _Times([seconds.get(at, math.nan) for at in range(len(cells))], durations_s)
    origin_s = min(since_midnight_s.values()) if is_elapsed else math.floor(first_s)
    onsets_s = [since_midnight_s.get(at, math.nan) - origin_s for at in range(len(cells))]
    return _Times(onsets_s, durations_s, None if is_elapsed else clock_times.time_of_day(origin_s))
