"""A night in each of the formats that `report` writes."""

import csv
import io
import json
import textwrap
from collections.abc import Callable
from dataclasses import asdict
from typing import NamedTuple

from sleeprt.analysis.report.agreement import agreement_of
from sleeprt.analysis.report.cueing import cue_figures
from sleeprt.analysis.report.findings import mark_text, runs_of, summary_rows
from sleeprt.base.clock import has_date, local_time
from sleeprt.base.files import FileKind
from sleeprt.nights.night import Night
from sleeprt.outputs.formats import csv_line, line_format
from sleeprt.sleep.stages import EPOCH_S

_PICTURE = FileKind("a picture of a night", b"sleeprt report")
_EQUIPMENT = "stages_by_sleeprt"
# A table with any other column has somebody's work in it.
_EPOCH_TITLES = (
    rb"\Aepoch,onset_s,time,stage,((W|N[123]|N?REM|LIGHT|DEEP),)+"
    rb"final,quality,latency_ms,reason,interim,triggers(,heart_rate_bpm)?\n"
)
_EVENT_TITLES = rb"\Aonset\tduration\ttrial_type\tquality(\tsham\tplayed\tsound)?(\ttext)?\n"


def as_html(night: Night) -> bytes:
    from sleeprt.analysis.report.page import report_page

    return report_page(night).encode(errors="replace")


def as_png(night: Night) -> bytes:
    from sleeprt.analysis.pictures import night_figure, picture  # matplotlib takes long to import

    caption = "  ·  ".join(
        f"{title}: {value}".replace(" ", "\xa0") for title, value in summary_rows(night)
    )
    return picture(night_figure(night, "\n".join(textwrap.wrap(caption, 160))), "png", _PICTURE)


def as_json(night: Night) -> bytes:
    more = {
        "participant": night.participant,
        "cues": {rule.name: cue_figures(night, rule) for rule in night.cue_rules},
        "marks": [asdict(mark) for mark in night.marks],
        "agreement": agreement_of(night),
    }
    content = {
        "format": 1,
        **night.summary(),
        **{key: value for key, value in more.items() if value},
    }
    return json.dumps(content, indent=1).encode() + b"\n"


def as_csv(night: Night) -> bytes:
    lines = line_format("csv", night.classes, with_heart_rate=night.has_heart_rate)
    return (lines.header + "".join(map(lines.line, night.with_the_day().epochs))).encode()


def as_bids_events(night: Night) -> bytes:
    """Only a night with cues or marks has the columns for them."""
    night = night.with_the_day()
    events: list[tuple[float, float, str, dict[str, object]]] = [
        (epoch.onset_s, EPOCH_S, epoch.stage or "n/a", {"quality": epoch.quality})
        for epoch in night.epochs
    ]
    for name in night.rules:
        events += [
            (on_s, off_s - on_s, f"trigger_{name}", {}) for on_s, off_s in night.times_on_s(name)
        ]
    for rule in night.cue_rules:
        for cue, played in ((each.cue, each.played) for each in night.given(rule.name)):
            flags = {"sham": int(cue.sham), "played": None if played is None else int(played)}
            events.append((cue.at_s, 0, f"cue_{rule.name}", {**flags, "sound": cue.sound}))
    events += [(at_s, 0, "arousal", {}) for at_s in night.arousals_s or ()]
    events += [(mark.at_s, 0, mark.kind, {"text": mark.text}) for mark in night.marks]
    titles = [
        "quality",
        *["sham", "played", "sound"] * bool(night.cue_rules),
        *["text"] * bool(night.marks),
    ]
    content = io.StringIO()
    writer = csv.writer(content, delimiter="\t", lineterminator="\n")
    writer.writerow(["onset", "duration", "trial_type", *titles])
    for onset_s, length_s, kind, cells in sorted(events, key=lambda event: event[0]):
        texts = (
            " ".join(str(cells[title]).split()) if cells.get(title) is not None else ""
            for title in titles
        )
        as_text = next(
            csv.reader([csv_line(text or "n/a" for text in texts)])
        )  # so that no note is run as a formula
        writer.writerow([f"{onset_s:.10g}", f"{length_s:.10g}", kind, *as_text])
    return content.getvalue().encode(errors="replace")


def as_edf_annotations(night: Night) -> bytes:
    import edfio

    annotations = [
        edfio.EdfAnnotation(
            from_s, to_s - from_s, f"Sleep stage {'R' if stage == 'REM' else stage or '?'}"
        )
        for stage, from_s, to_s in runs_of(night.with_the_day(), lambda epoch: epoch.stage)
    ]
    annotations += [
        edfio.EdfAnnotation(mark.at_s, None, mark_text(mark).encode(errors="replace").decode())
        for mark in night.marks
    ]
    start = night.start and local_time(night.start).replace(tzinfo=None, microsecond=0)
    date = start.date() if start and has_date(start) and 1985 <= start.year <= 2084 else None
    edf = edfio.Edf(
        [],
        annotations=annotations,
        starttime=start.time() if start else None,
        recording=edfio.Recording(startdate=date, equipment_code=_EQUIPMENT),
    )
    content = io.BytesIO()
    edf.write(content)
    return content.getvalue()


class Format(NamedTuple):
    write: Callable[[Night], bytes]
    kind: FileKind


FORMATS = {
    ".html": Format(as_html, FileKind("a report", rb"\A<!doctype html>.*<h1>Sleep report: ")),
    ".png": Format(as_png, _PICTURE),
    ".json": Format(
        as_json, FileKind("a night's summary", rb'\A\{\s*"format": \d+,\s*"recording_min"')
    ),
    ".csv": Format(as_csv, FileKind("a table of epochs", _EPOCH_TITLES)),
    ".tsv": Format(as_bids_events, FileKind("a table of events", _EVENT_TITLES)),
    ".edf": Format(
        as_edf_annotations, FileKind("a file of stages", rb"\A.{88,150}" + _EQUIPMENT.encode())
    ),
}
