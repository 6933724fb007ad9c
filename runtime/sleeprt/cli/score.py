import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import click

from sleeprt.analysis.nights_table import NightsTable
from sleeprt.base.errors import InputError
from sleeprt.base.files import refuse_to_replace, write_file
from sleeprt.cli import options
from sleeprt.hypnograms.lights import lights_in
from sleeprt.models.loading import card_of, load_model
from sleeprt.nights.night import Night
from sleeprt.nights.replays import stage_recordings
from sleeprt.outputs.formats import LineFormat, csv_line, line_format
from sleeprt.sleep.results import Epoch
from sleeprt.sleep.stages import CLASS_NAMES
from sleeprt.staging.request import Request

log = logging.getLogger(__name__)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@options.staging
@click.option("--jobs", type=click.IntRange(1), default=1, metavar="N", help="Processes to use.")
@click.option("--format", "format_name", type=click.Choice(["jsonl", "csv"]), default="jsonl")
@click.option(
    "--out",
    type=options.PATH,
    metavar="DIR",
    help="Write one file for each recording here, instead of to stdout.",
)
@click.option(
    "--summary",
    type=options.PATH,
    metavar="FILE.csv",
    help="Keep a row of figures for each night and model in this table.",
)
@options.force
def score(
    files: Sequence[str],
    request: Request,
    jobs: int,
    format_name: str,
    out: Path | None,
    summary: Path | None,
    force: bool,
) -> int:
    """Stage a cohort of recordings, with the results that stream gives.

    On stdout each line also names its file. A bad file is reported, the rest go on, and the exit
    code is 2.

    \b
    Example:
      sleeprt score nights/*.edf --jobs 4 --out stages --summary nights.csv
    """
    table = summary and NightsTable(summary, files, of_runs=False, force=force)
    card = (
        None
        if request.model == "auto"
        else card_of(load_model(request.model, backend=request.backend))
    )
    if card:
        request.settings.say_fewer_classes(card)
    classes = CLASS_NAMES[(request.settings.resolved(card) if card else request.settings).classes]
    targets = _targets(files, out, format_name) if out else {}
    if summary and summary.resolve() in map(Path.resolve, targets.values()):
        raise InputError(
            f"--summary names {summary}, where --out puts a night's stages. Choose another name."
        )
    for target in targets.values():
        refuse_to_replace(target, None, files, force=force)
    lines = None

    def named(file: str, epoch: Epoch, lines: LineFormat) -> str:
        if format_name == "csv":
            return f"{csv_line([file])[:-1]},{lines.line(epoch)}"
        return json.dumps({**epoch.to_dict(), "file": file}) + "\n"

    n_failed = 0
    nights = stage_recordings(files, [request] * len(files), jobs)
    for file, staged in zip(files, nights, strict=True):
        if staged is None:
            n_failed += 1
            continue
        if table:
            table.add_file(_in_bed(staged, file), file)
        if out or not lines:  # stdout has one row of titles, which the first night decides
            lines = line_format(format_name, classes, with_heart_rate=staged.is_of_heart)
            click.echo(f"file,{lines.header}" if lines.header and not out else "", nl=False)
        if out:
            write_file(
                targets[file], (lines.header + "".join(map(lines.line, staged.results))).encode()
            )
        else:
            click.echo("".join(named(file, epoch, lines) for epoch in staged.results), nl=False)
    if table and table.n_added:
        table.write()
        log.info("wrote each night's figures to %s", summary)
    log.info("staged %d of %d recordings", len(files) - n_failed, len(files))
    return 2 if n_failed else 0


def _in_bed(night: Night, file: str) -> Night:
    night = replace(night, lights=lights_in(Path(file)))
    with suppress(InputError):  # ignore lights off and on that leave no epoch between them
        return night.between(None, None)
    return night


def _targets(files: Sequence[str], out: Path, suffix: str) -> dict[str, Path]:
    """Each recording's output file.

    Equal names are prefixed with as many parent folders as tell them apart.
    """
    parts = {file: Path(file).resolve().with_suffix("").parts[1:] for file in files}
    for depth in range(1, max(map(len, parts.values())) + 1):
        targets = {
            file: out / f"{'_'.join(names[-depth:])}.{suffix}" for file, names in parts.items()
        }
        if len(set(targets.values())) == len(targets):
            break
    else:
        targets = {
            file: out / f"{at + 1}_{Path(file).name}.{suffix}" for at, file in enumerate(files)
        }
    return targets
