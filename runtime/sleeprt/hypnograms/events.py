"""Pick the stages out of timed rows, which may hold other events too, and say what is left out."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_DURATION_S, check_size
from sleeprt.hypnograms.coverage import Coverage, regular_step_s
from sleeprt.hypnograms.hypnogram import Hypnogram, Span
from sleeprt.hypnograms.lights import is_of_lights, lights_among
from sleeprt.hypnograms.rows import Row, counted, stages_of
from sleeprt.hypnograms.stage_names import Coding, code_of, stage_of_name
from sleeprt.hypnograms.words import is_disturbance, is_ordinary_event, is_worded_as_stage
from sleeprt.sleep.stages import EPOCH_S, LIGHT, N1, N2, N3, NREM, UNSCORED

log = logging.getLogger(__name__)

_SLACK_S = 1.5  # some tools round times to the second, and end a row a second before the next


def from_events(
    name: str, rows: Sequence[Row], coding: Coding | None, how: str, end_s: float = 0
) -> Hypnogram:
    """`end_s` is when the last stage ends, for files that give only onsets."""
    labels = {row.label for row in rows}
    check_size(name, rows=len(rows), different_labels=len(labels))
    named = {label: stage_of_name(label, coding) for label in labels}
    chosen = _stage_rows([row for row in rows if row.is_stage is not False], named)
    kept, others = (
        [row for row in rows if row in chosen],
        [row for row in rows if row not in chosen],
    )
    if others and not kept:
        raise InputError(
            f"{name} holds no sleep stages, only other events: {counted(others)}. Export it with "
            "the stages included, or if these are the stages, say what each means, as in "
            "--coding NAME=W,OTHER=N1."
        )
    stages = stages_of(name, kept, coding)
    _refuse_wrong_times(name, kept)
    _refuse_scattered(name, kept)
    _log_left_out(name, [row for row in others if not is_of_lights(row.label)], coding)
    timed = zip(kept, _durations_s(name, kept, end_s), stages, strict=True)
    spans = [Span(row.onset_s, duration_s, stage, row.place) for row, duration_s, stage in timed]
    _warn_of_overlaps(name, spans)
    return Hypnogram(
        name, spans, lights=lights_among((row.onset_s, row.label) for row in others), how=how
    )


def _stage_rows(rows: Sequence[Row], named: dict[str, int | None]) -> set[Row]:
    """The rows that are stages, and those so like stages that an unknown label must be refused, not
    skipped.
    """
    if all(row.is_stage for row in rows):
        return set(rows)
    sure = [row for row in rows if named[row.label] not in (None, UNSCORED)]
    sure = _without_overlays(sure, named) or [row for row in rows if code_of(row.label) in range(6)]
    if not sure:
        return {row for row in rows if row.is_stage or _has_stage_wording(row.label)}
    pauses = {
        label for label, stage in named.items() if stage == UNSCORED and not is_disturbance(label)
    }
    chosen = {*sure, *(row for row in rows if row.label in pauses)}
    coverage = Coverage([row for row in rows if row in chosen and math.isfinite(row.onset_s)])
    by_label = defaultdict(list)
    for row in rows:
        if row not in chosen and named[row.label] in (None, UNSCORED):
            by_label[row.label].append(row)
    for label, alike in by_label.items():
        if named[label] is None:
            chosen.update(
                alike
                if _look_like_stages(alike, coverage)
                else (row for row in alike if row.is_stage)
            )
        else:
            chosen.update(row for row in alike if row.is_stage or coverage.has_room_for(row))
    return chosen


def _without_overlays(rows: Sequence[Row], named: dict[str, int | None]) -> list[Row]:
    """A brief "REM" within a stage is an eye movement, and an "NREM" over N1, N2 and N3 is a sleep
    cycle.
    """
    whole = [row for row in rows if row.duration_s > EPOCH_S / 2]
    any_stage, fine = (
        Coverage(whole),
        Coverage([row for row in whole if named[row.label] in (N1, N2, N3)]),
    )

    def is_overlay(row: Row) -> bool:
        if row.duration_s > EPOCH_S / 2:
            return named[row.label] in (LIGHT, NREM) and fine.covers(row.middle_s)
        is_stray_mark = (
            not row.duration_s
            and 2 * len(whole) > len(rows)
            and not any_stage.is_in_step(row.onset_s)
        )
        return is_stray_mark or any_stage.covers(row.middle_s)

    return [row for row in rows if not is_overlay(row)]


def _has_stage_wording(label: str) -> bool:
    return is_worded_as_stage(label) and not is_ordinary_event(label)


def _look_like_stages(alike: Sequence[Row], coverage: Coverage) -> bool:
    first = alike[0]
    if _has_stage_wording(first.label):
        return True
    if is_ordinary_event(first.label) or 2 * sum(map(coverage.has_room_for, alike)) <= len(alike):
        return False
    # Among bare onsets, a technician's remark can fall in step by chance.
    is_remark = len(alike) == 1 and " " in first.label and not first.duration_s
    return not is_remark or coverage.lacks_a_row_at(first.onset_s)


def _refuse_wrong_times(name: str, rows: Sequence[Row]) -> None:
    if untimed := [row for row in rows if math.isnan(row.onset_s) or not row.duration_s >= 0]:
        raise InputError(
            f"{name} has stages whose time is missing, unreadable or runs backwards: "
            f"{counted(untimed)}. Correct those times."
        )
    if late := [row for row in rows if abs(row.onset_s) + row.duration_s > MAX_DURATION_S]:
        fix = (
            "Give onsets in seconds from the start, or the length of rows with no times by "
            "--row-seconds"
        )
        raise InputError(f"{name} has times beyond 31 days: {counted(late)}. {fix}.")


def _refuse_scattered(name: str, rows: Sequence[Row]) -> None:
    """Stages follow one another, or at least last whole epochs."""
    scattered = [
        row
        for row, following in pairwise(sorted(rows, key=lambda row: row.onset_s))
        if row.duration_s
        and following.onset_s - row.end_s > _SLACK_S
        and abs(row.duration_s - max(1, round(row.duration_s / EPOCH_S)) * EPOCH_S) > _SLACK_S
    ]
    if len(scattered) > max(1, len(rows) / 2):
        raise InputError(
            f"{name} has brief rows with gaps between them, and no stage for each epoch: "
            f"{counted(scattered)}, which lasts {scattered[0].duration_s:g} s. If they are "
            "events, export it with the stages included. If they are stages, give their whole "
            "durations in seconds."
        )


def _log_left_out(name: str, others: Sequence[Row], coding: Coding | None) -> None:
    labels = {row.label for row in others}
    ordinary = {
        label: is_ordinary_event(label) or stage_of_name(label, coding) == UNSCORED
        for label in labels
    }
    if events := [row for row in others if row.is_stage is False or ordinary[row.label]]:
        log.info("%s: left out events that are not stages: %s", name, counted(events))
    if unknown := [row for row in others if row.is_stage is not False and not ordinary[row.label]]:
        log.warning("%s: left out what was not understood as a stage: %s", name, counted(unknown))


def _durations_s(name: str, rows: Sequence[Row], end_s: float) -> list[float]:
    """A stage with no duration lasts until the next."""
    onsets_s = sorted({row.onset_s for row in rows})
    lasting_s = {onset_s: next_s - onset_s for onset_s, next_s in pairwise(onsets_s)}
    step_s = regular_step_s(onsets_s)
    last = max(rows, key=lambda row: row.onset_s, default=None)
    if last and not (
        last.duration_s or step_s or end_s or stage_of_name(last.label, None) == UNSCORED
    ):
        log.warning("%s does not say when it ends, so its last stage counts for one epoch", name)
    if end_s:
        return [lasting_s.get(row.onset_s, max(end_s - row.onset_s, 0) or EPOCH_S) for row in rows]
    if step_s:  # a row for every epoch: a missing row is an unscored epoch, not a longer stage
        lasting_s = {
            onset_s: each_s for onset_s, each_s in lasting_s.items() if each_s < 1.5 * step_s
        }
    return [row.duration_s or lasting_s.get(row.onset_s, step_s or EPOCH_S) for row in rows]


def _warn_of_overlaps(name: str, spans: Sequence[Span]) -> None:
    scored = sorted(
        (span for span in spans if span.stage != UNSCORED), key=lambda span: span.onset_s
    )
    for earlier, later in pairwise(scored):
        if (
            earlier.stage != later.stage
            and earlier.onset_s + earlier.duration_s - later.onset_s > _SLACK_S
        ):
            log.warning(
                "%s has stages that overlap, first at %s; the later row counts", name, later.place
            )
            break
