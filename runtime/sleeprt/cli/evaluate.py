from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import numpy as np

from sleeprt.analysis.night_figures import pairs_of
from sleeprt.analysis.paired import compare_models
from sleeprt.analysis.replays import figures_of, replay_nights
from sleeprt.analysis.scored_night import scored_nights
from sleeprt.base.errors import InputError
from sleeprt.base.files import refuse_to_replace, write_file
from sleeprt.cli import options
from sleeprt.cli.evaluation_tables import (
    check_json_path,
    json_option,
    show_result,
    trim_wake_option,
)
from sleeprt.hypnograms.cohort import Pair, find_pairs, groups_of
from sleeprt.models.loading import card_of, load_model
from sleeprt.staging.request import Request

_PICTURES = ("png", "svg", "pdf", "jpg", "jpeg")


@click.command()
@click.argument("data", type=options.PATH)
@click.option(
    "--hypnogram",
    type=options.PATH,
    help="The hypnogram, if DATA is one recording and has none beside it.",
)
@options.staging
@options.scoring
@trim_wake_option
@click.option("--group", metavar="COLUMN", help="Also pool by this column of the manifest.")
@click.option("--jobs", type=click.IntRange(1), default=1, metavar="N", help="Processes to use.")
@json_option
@click.option(
    "--plot",
    type=options.PATH,
    metavar="FILE.png|svg|pdf",
    help="Draw both hypnograms, the confusion matrix and Bland-Altman plots.",
)
@options.force
def evaluate(
    data: Path,
    hypnogram: Path | None,
    models: Sequence[str],
    request: Request,
    coding: str | None,
    stage_column: str | None,
    row_s: float | None,
    trim_wake_minutes: float | None,
    group: str | None,
    jobs: int,
    json_path: Path | None,
    plot: Path | None,
    force: bool,
) -> int:
    """Compare a model with a scorer, through the same path as live.

    DATA is a recording, a folder of scored nights, or a manifest CSV.

    \b
    Example:
      sleeprt evaluate nights/ --json scores.json --plot scores.png
      sleeprt evaluate nights/ --model eeg_crnn --model mine.onnx
      sleeprt evaluate nights/ --trigger cue=N2+N3,confidence=0.8,hold=90
    """
    if plot:
        picture_format = _picture_format(plot)
        from sleeprt.analysis.pictures import EVALUATION_PICTURE, evaluation_figure, picture
    if plot and json_path and plot.resolve() == json_path.resolve():
        raise InputError(f"--json and --plot both name {plot}. Give each a file of its own.")
    for later in models[1:]:  # refuse a wrong model now, not after the first has staged every night
        if later != "auto":
            request.settings.resolved(card_of(load_model(later, backend=request.backend)))
    pairs = [Pair(data, hypnogram, data.stem)] if hypnogram else find_pairs(data)
    nights = scored_nights(pairs, request.channels, coding, stage_column, row_s, request.rate_hz)
    inputs = [data, *map(Path, models), *(file for night in nights for file in night.files)]
    check_json_path(json_path, inputs, force=force)
    if plot:
        refuse_to_replace(plot, EVALUATION_PICTURE, inputs, force=force)
    groups = dict(zip(nights, groups_of(pairs, group), strict=True)) if group else {}
    replays = [
        replay_nights(nights, replace(request, model=name), jobs, trim_wake_minutes, groups)
        for name in models
    ]
    if not all(replays):
        return 2

    *earlier, result = results = [
        figures_of(each, len(nights), request.settings) for each in replays
    ]
    if earlier:
        result["earlier_models"] = earlier
        result["comparisons"] = [
            compare_models((models[0], name), replays[0], each, request.settings.classes)
            for name, each in zip(models[1:], replays[1:], strict=True)
        ]
    show_result(result, json_path)
    if plot:
        drawn, both_sides = (
            [each.comparison for each in replays[-1]],
            pairs_of([each.summary for each in replays[-1]]),
        )
        figure = evaluation_figure(
            drawn, np.array(result["pooled"]["final"]["confusion"]), both_sides, result["cues"]
        )
        write_file(plot, picture(figure, picture_format, EVALUATION_PICTURE))
    return 2 if any(each["skipped"] for each in results) else 0


def _picture_format(plot: Path) -> str:
    if (ending := plot.suffix.lower().removeprefix(".") or "png") in _PICTURES:
        return ending
    page = (
        " For a page, stream with --out RUN, then: sleeprt report RUN --hypnogram FILE"
        * ending.startswith("htm")
    )
    raise InputError(
        f"--plot draws a picture, and {plot} is not named as one. "
        f"End its name in .png, .svg or .pdf.{page}"
    )


# Here alone, the --model that the staging commands share may be repeated.
_MODELS = click.Option(
    ["--model", "models"],
    multiple=True,
    default=["auto"],
    metavar="NAME|FILE",
    help=(
        "A bundled name, FILE.onnx or FILE.trt. "
        "Repeat it to compare each later model with the first."
    ),
)
evaluate.params = [_MODELS if option.name == "model" else option for option in evaluate.params]
evaluate.callback = evaluate.callback and partial(evaluate.callback, model="auto")
