"""The report as one HTML file, which prints on one sheet and reads on a phone."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from sleeprt.analysis.report import findings
from sleeprt.analysis.report.agreement import agreement_of, agreement_text, both_rows, notes_of
from sleeprt.analysis.report.cue_plot import landing_plots, landing_text
from sleeprt.analysis.report.cueing import cue_rows
from sleeprt.analysis.report.from_signal import Drawn, Spectrogram, drawn_from_signal
from sleeprt.analysis.report.night import StagedNight
from sleeprt.analysis.report.plot import CUE_COLOUR, FAULT_COLOUR, HEART_COLOUR, TRIGGER_COLOUR, plot
from sleeprt.base.errors import printable
from sleeprt.outputs.formats import COLOURS, HEAT

DISCLAIMER = "Research software, not a medical device."


def _text(text: str) -> str:
    return escape(printable(text))


def _table(rows: Iterable[Sequence[str]], titles: Sequence[str] = ()) -> str:
    lines = (f"<tr><th>{_text(head)}</th>{''.join(f'<td>{_text(c)}</td>' for c in rest)}</tr>" for head, *rest in rows)
    heads = "".join(f"<th>{_text(title)}</th>" for title in titles)
    return f"<table>{heads and f'<thead><tr>{heads}</tr></thead>'}{''.join(lines)}</table>"


def _section(title: str, rows: Sequence[Sequence[str]], kind: str = "") -> str:
    return f'<section class="{kind}"><h2>{title}</h2>{_table(rows)}</section>' if rows else ""


def _key(night: StagedNight, spectrogram: Spectrogram | None, *, has_stretches: bool) -> str:
    marks = {name: COLOURS[name] for name in night.classes}
    if spectrogram:
        marks[f"power of {spectrogram.label}, weak to strong"] = f"linear-gradient(90deg,{','.join(HEAT)})"
    marks |= {"heart rate": HEART_COLOUR} if night.has_heart_rate else {}
    marks |= {"a lead's faults": FAULT_COLOUR} if night.leads else {}
    marks |= {"trigger on": TRIGGER_COLOUR} if night.rules else {}
    marks |= {"cues": CUE_COLOUR} if night.cue_rules else {}
    marks |= {"worth a review": "#1b1f24"} if has_stretches else {}
    keys = "".join(f'<span><i style="background:{fill}"></i>{_text(name)}</span>' for name, fill in marks.items())
    return f'<p class="key">{keys}<span><i class="hatched"></i>no stage</span></p>'


def _figures(night: StagedNight) -> str:
    rows, n_stages = findings.summary_rows(night), len(night.classes)
    half = (len(rows) - n_stages + 1) // 2
    tables = "".join(map(_table, (rows[:half], rows[half:-n_stages], rows[-n_stages:])))
    return f'<div class="columns figures">{tables}</div>'


def _both_figures(night: StagedNight, agreement: dict[str, Any]) -> str:
    classes, titles = agreement["classes"], ("", "scorer", "model")
    rows = [[cell.removesuffix(" of sleep") for cell in row] for row in both_rows(night, agreement)]
    counts = [(name, *map(str, row)) for name, row in zip(classes, agreement["confusion"], strict=True)]
    return (
        f'<p class="agreement">{_text(agreement_text(night, agreement))}</p>'
        f'<div class="columns figures both">{_table(rows[: -len(classes)], titles)}'
        f"<div>{_table(rows[-len(classes) :], titles)}"
        f'<div class="confusion">{_table(counts, ("scorer ↓ model →", *classes))}</div></div></div>'
    )


def _landings(night: StagedNight, drawn: Drawn) -> str:
    return "".join(
        f'<section class="wide"><h2>Where the cues fell: <span>{_text(rule.name)}</span></h2>'
        f'<div class="landings">{landing_plots(landings, rule.phase_deg, in_microvolts=drawn.in_microvolts)}'
        f"<p>{_text(landing_text(landings, rule.phase_deg))}</p></div></section>"
        for rule in night.cue_rules
        if rule.phase_deg is not None and (landings := drawn.landings.get(rule.name))
    )


def _spaced(rows: Iterable[tuple[str, str]]) -> list[tuple[str, str]]:
    """Add spaces after commas, so that a long rule can wrap."""
    return [(rule.replace(",", ", "), use) for rule, use in rows]


def _mark_rows(night: StagedNight) -> list[tuple[str, str]]:
    """A row for each text, with all its times."""
    clocks: dict[str, list[str]] = {}
    for mark in night.marks:
        clocks.setdefault(findings.mark_text(mark), []).append(night.clock(mark.at_s))
    rows = []
    for text, (first, *others) in clocks.items():
        again = f" (again at {', '.join(others)})" if others else ""
        rows.append((first, text + again))
    return rows


def as_html(night: StagedNight) -> bytes:
    agreement, drawn = agreement_of(night), drawn_from_signal(night)
    stretches = [] if agreement else findings.stretches_to_review(night)
    spectrogram = drawn.spectrogram
    notes = "".join(f'<p class="note">{_text(note)}</p>' for note in notes_of(night, agreement))
    reviews = [(f"{n}. {night.clock(s.from_s)} to {night.clock(s.to_s)}", s.why) for n, s in enumerate(stretches, 1)]
    sections = [
        _section("Signal quality", findings.quality_rows(night), "leads wide"),
        _section("Triggers", _spaced(findings.trigger_rows(night)), "rules wide"),
        _section("Cues", _spaced(cue_rows(night)), "rules wide"),
        _landings(night, drawn),
        _section("Worth a person's review", reviews, "short"),
        _section("Marks", _mark_rows(night), "short"),
    ]
    size = "dense" if agreement or night.cue_rules or night.marks or len(night.leads) + len(night.rules) > 3 else ""
    title = _text(f"{night.participant}, {night.title}" if night.participant else night.title)
    origin = "Staged by a model, and not reviewed by a person." if night.by_model else "The stages are the scorer's."
    when = findings.when(night)
    if night.scorer:
        origin = f"A model's stages beside those of {_text(Path(night.scorer.name).name)}."
    return (
        f'<!doctype html><html lang="en" class="{size}"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f"<title>{title}</title><style>{Path(__file__).with_name('report.css').read_text()}</style>"
        f"<header><h1>Sleep report: {title}</h1><p>{_text(when[0].upper() + when[1:])}. {origin}</p></header>"
        f"{_both_figures(night, agreement) if agreement else _figures(night)}{notes}"
        f"{plot(night, spectrogram, stretches)}{_key(night, spectrogram, has_stretches=bool(stretches))}"
        f'<p class="key">{_text(drawn.lack)}</p><div class="columns below">{"".join(sections)}</div>'
        f"<footer><h2>{'The model and its limits' if night.facts else 'Limits'}</h2>"
        f"<p>{_text(' '.join([*night.facts, DISCLAIMER]))}</p></footer></html>\n"
    ).encode(errors="replace")
