"""The report as one HTML file, which prints on one sheet and reads on a phone."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from sleeprt.analysis import night_rows
from sleeprt.analysis.cue_phases import NEAR_DEG
from sleeprt.analysis.pictures import landings_figure, row_svg, svg_of
from sleeprt.analysis.report import findings
from sleeprt.analysis.report.agreement import agreement_of, agreement_text, both_rows, notes_of
from sleeprt.analysis.report.cueing import cue_rows
from sleeprt.analysis.report.from_signal import Drawn, drawn_from_signal
from sleeprt.base.errors import printable
from sleeprt.nights.night import Night
from sleeprt.outputs.formats import COLOURS, HEAT

_PAGES = Environment(
    loader=FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    finalize=lambda value: (
        printable(value) if type(value) is str else value
    ),  # markup is a subclass
)


def report_page(night: Night) -> str:
    agreement = agreement_of(night)
    drawn = drawn_from_signal(night)
    stretches = [] if agreement else findings.stretches_to_review(night)
    first_s, last_s = night.span_s
    when = findings.when(night)
    origin = (
        "Staged by a model, and not reviewed by a person."
        if night.by_model
        else "The stages are the scorer's."
    )
    if night.scorer:
        origin = f"A model's stages beside those of {Path(night.scorer.name).name}."
    return _PAGES.get_template("report.html").render(
        night=night,
        title=f"{night.participant}, {night.title}" if night.participant else night.title,
        subtitle=f"{when[0].upper()}{when[1:]}. {origin}",
        is_dense=agreement
        or night.cue_rules
        or night.marks
        or len(night.leads) + len(night.rules) > 3,
        figures=findings.summary_rows(night),
        agreement=agreement and _beside_scorer(night, agreement),
        notes=notes_of(night, agreement),
        rows=[
            (row, row_svg(row, night)) for row in night_rows.night_rows(night, drawn.spectrogram)
        ],
        ticks_s=night_rows.ticks_s(night),
        percent=lambda at_s: round(100 * (at_s - first_s) / (last_s - first_s), 3),
        key=_key(night, drawn, has_stretches=bool(stretches)),
        lack=drawn.lack,
        quality=findings.quality_rows(night),
        triggers=_spaced(findings.trigger_rows(night)),
        cues=_spaced(cue_rows(night)),
        landings=list(_landings(night, drawn)),
        stretches=stretches,
        reviews=[
            (f"{number}. {night.clock(each.from_s)} to {night.clock(each.to_s)}", each.why)
            for number, each in enumerate(stretches, start=1)
        ],
        marks=_mark_rows(night),
    )


def _beside_scorer(night: Night, agreement: dict[str, Any]) -> dict[str, Any]:
    classes = agreement["classes"]
    return {
        "text": agreement_text(night, agreement),
        "classes": classes,
        "rows": [
            [cell.removesuffix(" of sleep") for cell in row] for row in both_rows(night, agreement)
        ],
        "counts": [(name, *row) for name, row in zip(classes, agreement["confusion"], strict=True)],
    }


def _key(night: Night, drawn: Drawn, *, has_stretches: bool) -> dict[str, str]:
    """What each colour means."""
    fills = {name: COLOURS[name] for name in night.classes}
    if drawn.spectrogram:
        fills[f"power of {drawn.spectrogram.label}, weak to strong"] = (
            f"linear-gradient(90deg,{','.join(HEAT)})"
        )
    others = [
        ("heart rate", night_rows.HEART_COLOUR, night.has_heart_rate),
        ("a lead's faults", night_rows.FAULT_COLOUR, night.leads),
        ("trigger on", night_rows.TRIGGER_COLOUR, night.rules),
        ("cues", night_rows.CUE_COLOUR, night.cue_rules),
        ("worth a review", "#1b1f24", has_stretches),
    ]
    return fills | {name: colour for name, colour, is_shown in others if is_shown}


def _landings(night: Night, drawn: Drawn) -> Iterable[tuple[str, str, str]]:
    """For each rule with a phase: its name, its picture and its figures."""
    for rule in night.cue_rules:
        if rule.phase_deg is None or rule.name not in drawn.landings:
            continue
        count = len(drawn.landings[rule.name].phases_deg)
        if not count:
            yield rule.name, "", "No cue lies in the recording."
            continue
        phase = drawn.landings[rule.name].described(rule.phase_deg)
        text = (
            f"{100 * phase['within_45_deg']:.0f} % of {count} cues within {NEAR_DEG:g}° of "
            f"{rule.phase_deg:g}°; mean {round(phase['mean_deg'])}°, resultant length "
            f"{phase['resultant_length']:.2f}. Judged at the planned moments, so the rig's own "
            "delay does not show."
        )
        yield (
            rule.name,
            svg_of(landings_figure(phase, "µV" if drawn.in_microvolts else "no unit")),
            text,
        )


def _spaced(rows: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """Add spaces after commas, so that a long rule can wrap."""
    return [(rule.replace(",", ", "), use) for rule, use in rows]


def _mark_rows(night: Night) -> list[tuple[str, str]]:
    """A row for each text, with all its times."""
    clocks: dict[str, list[str]] = {}
    for mark in night.marks:
        clocks.setdefault(findings.mark_text(mark), []).append(night.clock(mark.at_s))
    rows = []
    for text, (first, *others) in clocks.items():
        again = f" (again at {', '.join(others)})" if others else ""
        rows.append((first, text + again))
    return rows
