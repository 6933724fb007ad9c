"""Hypnograms in XML: Profusion, NSRR, and the RML of Philips Alice."""

import logging
import math
from collections import Counter
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from sleeprt.base.errors import InputError
from sleeprt.base.stages import UNSCORED
from sleeprt.base.text import header_key, to_number
from sleeprt.hypnograms.clock_times import seconds_of, time_of_day
from sleeprt.hypnograms.events import stage_spans
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.row_length import choose_row_length
from sleeprt.hypnograms.rows import Row, one_after_another, quoted
from sleeprt.hypnograms.size import check_rows
from sleeprt.hypnograms.stage_names import CODINGS, Coding
from sleeprt.hypnograms.words import LONGEST_LABEL_CHARS, stage_named

log = logging.getLogger(__name__)

_PROFUSION_CODING = {**CODINGS["rk"], 6: UNSCORED, 9: UNSCORED}


def read_xml(text: str, name: str, coding: Coding | None, column: str | None, row_s: float | None) -> Hypnogram:
    try:
        root = ElementTree.fromstring(text)
    except DefusedXmlException as error:
        raise InputError(f"{name} declares XML entities, which are not read. Export it without them.") from error
    except (ParseError, ValueError) as error:
        raise InputError(f"{name} is damaged XML ({error}). Export it again.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    check_rows(name, max(Counter(element.tag for element in root.iter()).values()))
    if next(root.iter("SleepStage"), None) is not None:
        return _profusion(root, name, coding, row_s)
    if next(root.iter("ScoredEvent"), None) is not None:
        return _nsrr(root, name, coding)
    if root.tag == "PatientStudy" or next(root.iter("UserStaging"), None) is not None:
        return _alice(root, name, coding, column)
    raise InputError(
        f"{name} holds no sleep stages in NSRR, Profusion or Alice XML. Export the scoring as text, CSV or EDF+."
    )


def _seconds(text: str | None) -> float:
    return math.nan if (number := to_number((text or "").strip()[:LONGEST_LABEL_CHARS])) is None else number


def _profusion(root: Element, name: str, coding: Coding | None, row_s: float | None) -> Hypnogram:
    stated = (root.findtext(".//EpochLength") or "").strip()
    if stated and not 0 < _seconds(stated) < math.inf:
        raise InputError(f"{name} gives its EpochLength as {quoted(stated)}. Correct that to a number of seconds.")
    rows = [Row(f"epoch {at}", (stage.text or "").strip()) for at, stage in enumerate(root.iter("SleepStage"), start=1)]
    row = choose_row_length(name, _seconds(stated) if stated else None, row_s)
    return one_after_another(name, rows, {**(coding or {}), **_PROFUSION_CODING}, row)


def _nsrr(root: Element, name: str, coding: Coding | None) -> Hypnogram:
    rows = []
    for at, event in enumerate(root.iter("ScoredEvent"), start=1):
        label = (event.findtext("EventConcept") or event.findtext("Name") or "").strip()
        kind = event.findtext("EventType", "").strip().lower()
        times_s = _seconds(event.findtext("Start")), _seconds(event.findtext("Duration"))
        rows.append(Row(f"event {at}", label, *times_s, is_stage="stag" in kind if kind else None))
    return Hypnogram(name, stage_spans(name, rows, coding))


def _alice(root: Element, name: str, coding: Coding | None, column: str | None) -> Hypnogram:
    stages = _alice_scoring(root, name, column)
    rows = [
        Row(f"stage {at}", stage.get("Type", "?").strip(), _seconds(stage.get("Start")), is_stage=True)
        for at, stage in enumerate(stages, start=1)
    ]
    end_s = sum(_seconds(session.findtext("Duration")) for session in root.iter("Session"))
    if not end_s > 0:
        log.warning("%s does not say when it ends, so its last stage counts for one epoch", name)
    start_s = seconds_of((root.findtext(".//RecordingStart") or "").strip())
    start = None if math.isnan(start_s) else time_of_day(start_s)
    return Hypnogram(name, stage_spans(name, rows, coding, end_s if end_s > 0 else 0), start)


def _alice_scoring(root: Element, name: str, column: str | None) -> list[Element]:
    """A study holds the user's staging and the machine's, each by one or more sets of rules."""
    scorings = {
        (scorer.tag, rules.tag): stages
        for tag in ("UserStaging", "MachineStaging")
        for scorer in root.iter(tag)
        for rules in (*scorer, scorer)
        if any(stage_named(stage.get("Type", "?")) != UNSCORED for stage in rules.findall("Stage"))
        and (stages := rules.findall("Stage"))
    }
    if not scorings:
        raise InputError(f"{name} holds no sleep stages. Stage the study, and export it again.")
    shown = next((data.get("StagingDisplay", "") + "Staging" for data in root.iter("StagingData")), "")
    wanted = [key for key in scorings if header_key(column or "") in map(header_key, key)]
    scorer, rules = chosen = min(wanted or scorings, key=lambda key: (key[0] != "UserStaging", key[1] != shown))
    if not wanted and scorer != "UserStaging":
        log.warning("%s has no staging by a user; taking the machine's", name)
    elif not wanted and (more := [key[1] for key in scorings if key[0] == scorer and key != chosen]):
        log.info("%s: taking its %s; --stage-column %s takes the other", name, rules, more[0])
    return scorings[chosen]
