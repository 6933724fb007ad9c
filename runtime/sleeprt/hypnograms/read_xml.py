"""Hypnograms in XML: Profusion, NSRR, RemLogic, Wonambi, and the RML of Philips Alice."""

import logging
import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from sleeprt.base.errors import InputError
from sleeprt.base.limits import check_size
from sleeprt.base.text import read_text
from sleeprt.hypnograms.events import from_events
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.read_table import from_table, table_of_items
from sleeprt.hypnograms.rows import Flags, Row, names_of, quoted
from sleeprt.hypnograms.stage_names import CODINGS
from sleeprt.hypnograms.words import LONGEST_LABEL_CHARS, stage_named
from sleeprt.sleep.stages import UNSCORED
from sleeprt.tables.clock import moment_in
from sleeprt.tables.numbers import number
from sleeprt.tables.table import Table

log = logging.getLogger(__name__)

_PROFUSION_CODING = {**CODINGS["rk"], 6: UNSCORED, 9: UNSCORED}


def read_xml(path: Path, flags: Flags) -> Hypnogram:
    check_size(path, bytes=path.stat().st_size)
    text = read_text(path).strip()
    check_size(path, cells=text.count("<") + text.count("="))
    try:
        root = ElementTree.fromstring(text)
    except DefusedXmlException as error:
        raise InputError(
            f"{path} declares XML entities, which are not read. Export it without them."
        ) from error
    except (ParseError, ValueError) as error:
        raise InputError(f"{path} is damaged XML ({error}). Export it again.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    tags = Counter(element.tag for element in root.iter())
    check_size(path, rows=max(tags.values()))
    if "PatientStudy" in tags or "UserStaging" in tags:
        return _alice(root, str(path), flags)
    if "rater" in tags:
        return _wonambi(root, path, flags)
    flags.column_among(path, [])
    if "SleepStage" in tags:
        if (stated := _text(root, ".//EpochLength")) and not 0 < _seconds(stated) < math.inf:
            raise InputError(
                f"{path} gives its EpochLength as {quoted(stated)}. "
                "Correct that to a number of seconds."
            )
        table = replace(
            _table(root, "SleepStage", {"SleepStage": "."}, path), notes=[f"epoch length: {stated}"]
        )
        return from_table(table, replace(flags, coding=flags.coding_over(path, _PROFUSION_CODING)))
    if "ScoredEvent" in tags:
        return _nsrr(root, str(path), flags)
    if "Event" in tags and "StopTime" in tags:
        table = _table(
            root, "Event", {"Event": "Type", "Start": "StartTime", "Stop": "StopTime"}, path
        )
        return from_table(table, flags)
    raise InputError(
        f"{path} holds no sleep stages in any XML that we know. "
        "Export the scoring as text, CSV or EDF+."
    )


def _text(element: Element, child: str) -> str:
    return (element.findtext(child) or "").strip()[:LONGEST_LABEL_CHARS]


def _seconds(text: str) -> float:
    seconds = number(text.strip())
    return math.nan if seconds is None else seconds


def _table(root: Element, tag: str, children: dict[str, str], path: Path) -> Table:
    """Each element is a row, and `children` has each column's title and tag."""
    rows = ([_text(element, child) for child in children.values()] for element in root.iter(tag))
    return table_of_items(path, list(children), list(rows), [], tag)


def _nsrr(root: Element, name: str, flags: Flags) -> Hypnogram:
    rows = []
    for at, event in enumerate(root.iter("ScoredEvent"), start=1):
        label, kind = (
            _text(event, "EventConcept") or _text(event, "Name"),
            _text(event, "EventType").lower(),
        )
        times_s = _seconds(_text(event, "Start")), _seconds(_text(event, "Duration"))
        rows.append(Row(f"event {at}", label, *times_s, is_stage="stag" in kind if kind else None))
    return from_events(name, rows, flags.coding, "NSRR events")


def _wonambi(root: Element, path: Path, flags: Flags) -> Hypnogram:
    raters = [
        rater
        for rater in root.findall("rater")
        if any(e.text != "Unknown" for e in rater.iter("stage"))
    ]
    names = [rater.get("name", "") for rater in raters]
    if (at := flags.column_among(path, names)) is None and len(raters) != 1:
        fix = (
            f"Name one of {', '.join(names_of(names))} with --stage-column"
            if raters
            else "Stage it first"
        )
        raise InputError(f"{path} has stages by {len(raters)} raters. {fix}.")
    children = {"stage": "stage", "start (s)": "epoch_start", "end (s)": "epoch_end"}
    hypnogram = from_table(
        _table(raters[at or 0], "epoch", children, path), replace(flags, column=None)
    )
    return replace(hypnogram, start=moment_in(_text(root, "dataset/start_time")))


def _alice(root: Element, name: str, flags: Flags) -> Hypnogram:
    """A study holds the user's staging and the machine's, each by one or more sets of rules."""
    scorings = {
        (scorer.tag, rules.tag): rules.findall("Stage")
        for tag in ("UserStaging", "MachineStaging")
        for scorer in root.iter(tag)
        for rules in (*scorer, scorer)
        if any(stage_named(stage.get("Type", "?")) != UNSCORED for stage in rules.findall("Stage"))
    }
    if not scorings:
        raise InputError(f"{name} holds no sleep stages. Stage the study, and export it again.")
    tags = list(dict.fromkeys(tag for key in scorings for tag in key))
    at = flags.column_among(name, tags)
    shown = next(
        (data.get("StagingDisplay", "") + "Staging" for data in root.iter("StagingData")), ""
    )
    wanted = [key for key in scorings if at is None or tags[at] in key]
    scorer, rules = min(wanted, key=lambda key: (key[0] != "UserStaging", key[1] != shown))
    if at is None and scorer != "UserStaging":
        log.warning("%s has no staging by a user; taking the machine's", name)
    rows = [
        Row(
            f"stage {count}",
            stage.get("Type", "?").strip(),
            _seconds(stage.get("Start", "")),
            is_stage=True,
        )
        for count, stage in enumerate(scorings[scorer, rules], start=1)
    ]
    end_s = sum(_seconds(_text(session, "Duration")) for session in root.iter("Session"))
    hypnogram = from_events(
        name, rows, flags.coding, f"{scorer} by {rules}", end_s if end_s > 0 else 0
    )
    return replace(hypnogram, start=moment_in(_text(root, ".//RecordingStart")))
