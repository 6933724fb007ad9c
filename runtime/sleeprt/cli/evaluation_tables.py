"""What `evaluate` and `crossval` print, and the flags that steer it."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from sleeprt.analysis.acting import SHORTEST_BOUT_S
from sleeprt.analysis.evaluation import ANSWERS
from sleeprt.analysis.metrics import SCALARS, WITH_INTERVALS
from sleeprt.analysis.night_figures import SIDES, flat_figures
from sleeprt.base.files import FileKind, refuse_to_replace, write_file
from sleeprt.cli import options
from sleeprt.cli.tables import cell, print_table, to_json

json_option = click.option(
    "--json",
    "json_path",
    type=options.PATH,
    metavar="FILE",
    help="Write every figure as JSON; - is stdout.",
)
trim_wake_option = click.option(
    "--trim-wake",
    "trim_wake_minutes",
    type=click.IntRange(0, 1440),
    metavar="MINUTES",
    help=(
        "Compare only this much wake before the first sleep and after the last. "
        "30 is usual in papers."
    ),
)


_FIGURES = FileKind("an evaluation", rb'\A\{\s*"models": \[.*"pooled": \{')


def check_json_path(json_path: Path | None, inputs: Iterable[Path | str], *, force: bool) -> None:
    if json_path and json_path != Path("-"):
        refuse_to_replace(json_path, _FIGURES, inputs, force=force)


def show_result(
    result: dict[str, Any], json_path: Path | None, *, night_summaries: bool = True
) -> None:
    if json_path == Path("-"):
        click.echo(to_json(result))
        return
    if json_path:  # first, since a closed pipe ends the printing
        write_file(json_path, f"{to_json(result)}\n".encode())
    for each in (*result.get("earlier_models", ()), result):
        _print_evaluation(each, night_summaries)
    for comparison in result.get("comparisons", ()):
        _print_comparison(comparison)
    if published := result.get("published"):
        rows = (
            [name, each["accuracy"], each["kappa"]] for name, each in published["figures"].items()
        )
        print_table([[published["protocol"], "accuracy", "kappa"], *rows], published["notes"])


def _print_comparison(comparison: dict[str, Any]) -> None:
    for answer in ANSWERS:
        paired = comparison[answer]
        click.echo(
            f"{answer.upper()} ANSWERS COMPARED on the {paired['epochs']} epochs that both staged\n"
        )
        titles = [
            "",
            comparison["baseline"],
            comparison["candidate"],
            "difference",
            f"95% CI ({paired['ci_unit']})",
        ]
        rows = (
            [
                name,
                each["baseline"],
                each["candidate"],
                each["difference"],
                " to ".join(map(cell, each["ci95"])),
            ]
            for name, each in zip(WITH_INTERVALS, map(paired.get, WITH_INTERVALS), strict=True)
        )
        print_table([titles, *rows], [paired["verdict"]])


def _print_evaluation(result: dict[str, Any], night_summaries: bool) -> None:
    _print_agreement(result)
    untrimmed = "" if result["trim_wake_minutes"] is None else ", whole recording"
    for night in result["nights"] if night_summaries else ():
        scorer, model = (flat_figures(night["summary"][side]) for side in SIDES)
        rows = (
            [key, _figure(value), _figure(model[key])]
            for key, value in scorer.items()
            if not key[0].isupper() or key.endswith("min")
        )
        print_table(
            [[night["name"] + untrimmed, *SIDES], *rows], night["summary"]["model"]["notes"]
        )
    if len(result["nights"]) > 1:
        rows = (
            [key, *map(_figure, limits.values())]
            for key, limits in result["summary_agreement"].items()
        )
        print_table(
            [
                [f"model minus scorer{untrimmed}", "nights", "bias", "95% limits: lower", "upper"],
                *rows,
            ]
        )
    for figures in result["triggers"].values():
        _print_trigger(figures)
    for figures in result["cues"].values():
        _print_cues(figures)
    if hop := result["hop"]:
        rows = ([title, *map(_figure, figures.values())] for title, figures in hop.items())
        print_table(
            [["answers", "awakenings", "seen", "median delay, s", "false per hour of sleep"], *rows]
        )


def _figure(value: object) -> object:
    return (
        "-"
        if value is None or value != value
        else f"{value:.1f}"
        if isinstance(value, float)
        else value
    )


def _print_trigger(figures: dict[str, Any]) -> None:
    def percent(share: float) -> str:
        return f"{_figure(100 * share)} %"

    click.echo(f"TRIGGER {figures['rule']}")
    print_table(
        [
            ["on", f"{figures['times_on']} times, {figures['on_min']:.1f} min"],
            ["share of the scored time on", percent(figures["on_share"])],
            *(
                [f"of the time on, in the scorer's {name}", percent(s)]
                for name, s in figures["on_by_stage"].items()
            ),
            ["share of its target covered", percent(figures["target_covered"])],
            [
                f"bouts of {SHORTEST_BOUT_S / 60:g} min or more reached",
                f"{figures['bouts_reached']} of {figures['bouts']}",
            ],
            ["median delay from a bout's start", f"{_figure(figures['median_delay_s'])} s"],
        ]
    )


def _print_cues(figures: dict[str, Any]) -> None:
    rows = [
        ["cues", figures["cues"]],
        ["per minute with its trigger on", _figure(figures["per_minute_on"])],
        *([f"in the scorer's {name}", count] for name, count in figures["by_stage"].items()),
    ]
    if phase := figures.get("phase"):
        rows += [
            ["mean phase, measured afterwards", f"{_figure(phase['mean_deg'])} degrees"],
            ["resultant length", phase["resultant_length"]],
            ["within 45 degrees of the target", f"{_figure(100 * phase['within_45_deg'])} %"],
        ]
    click.echo(f"CUE {figures['rule']}")
    print_table(rows)


def _print_agreement(result: dict[str, Any]) -> None:
    def interval(metrics: dict[str, Any], name: str) -> str:
        return (
            "{} to {}".format(*map(cell, metrics["ci95"][name])) if name in metrics["ci95"] else ""
        )

    def brief(title: str, both: dict[str, Any]) -> list[object]:
        return [
            title,
            both["final"]["epochs"],
            *(both[a][name] for a in ANSWERS for name in ("accuracy", "kappa", "macro_f1")),
        ]

    def night_title(night: dict[str, Any]) -> str:
        return (
            f"{night['name']}, {len(night['classes'])} classes"
            if result["finer"]
            else night["name"]
        )

    minutes = result["trim_wake_minutes"]
    trimmed = (
        "" if minutes is None else f", with wake trimmed to {minutes:g} min on each side of sleep"
    )
    for answer, metrics in result["pooled"].items():
        click.echo(
            f"{answer.upper()} ANSWERS of {cell(', '.join(result['models']))}: "
            f"{len(result['nights'])} night(s), {metrics['epochs']} "
            f"epochs{trimmed}\n{metrics['unstaged_epochs']} scored epochs got no stage\n"
        )
        rows = [
            [name, metrics[name], interval(metrics, name), *metrics["over_nights"][name].values()]
            for name in SCALARS
        ]
        print_table([["", "pooled", f"95% CI ({metrics['ci_unit']})", "night mean", "SD"], *rows])
        stages = zip(metrics["stages"].items(), metrics["confusion"], strict=True)
        rows = [
            [name, *counts, each["precision"], each["recall"], each["f1"]]
            for (name, each), counts in stages
        ]
        print_table([["scorer \\ model", *result["classes"], "precision", "recall", "F1"], *rows])
    print_table(
        [
            ["", "epochs", "first: acc", "kappa", "F1", "final: acc", "kappa", "F1"],
            *(brief(night_title(night), night) for night in result["nights"]),
            *(brief(f"group {name or '(none)'}", both) for name, both in result["groups"].items()),
            *(
                brief(f"nights that have {count} classes", both)
                for count, both in result["finer"].items()
            ),
            *(brief(f"pooled, {count} classes", both) for count, both in result["coarser"].items()),
        ]
    )
