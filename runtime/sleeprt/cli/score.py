import csv
import json
import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import click

from sleeprt.analysis.night_figures import flat_figures
from sleeprt.analysis.report.night import StagedNight
from sleeprt.base.errors import InputError
from sleeprt.base.files import FileKind, refuse_to_replace, write_file
from sleeprt.base.limits import MAX_LINE_CHARS
from sleeprt.base.results import Epoch
from sleeprt.base.stages import CLASS_NAMES
from sleeprt.cli import options
from sleeprt.hypnograms.lights import lights_in
from sleeprt.models.loading import card_of, load_model
from sleeprt.outputs.formats import LineFormat, csv_line, line_format
from sleeprt.outputs.run.folder import latest_answers
from sleeprt.staging.many_nights import Outcome, stage_recordings
from sleeprt.staging.request import Request
from sleeprt.tables.numbers import number

log = logging.getLogger(__name__)

_SUMMARY = FileKind("a table of nights", rb'\A(\xef\xbb\xbf)?"?file"?[,;\t]"?model\b')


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

    On stdout each line also names its file. A bad file is reported, the rest go on, and the exit code is 2.

    \b
    Example:
      sleeprt score nights/*.edf --jobs 4 --out stages --summary nights.csv
    """
    if summary:
        refuse_to_replace(summary, _SUMMARY, files, force=force)
    card = None if request.model == "auto" else card_of(load_model(request.model, backend=request.backend))
    if card:
        request.settings.say_fewer_classes(card)
    classes = CLASS_NAMES[(request.settings.resolved(card) if card else request.settings).classes]
    targets = _targets(files, out, format_name) if out else {}
    if summary and summary.resolve() in map(Path.resolve, targets.values()):
        raise InputError(f"--summary names {summary}, where --out puts a night's stages. Choose another name.")
    for target in targets.values():
        refuse_to_replace(target, None, files, force=force)
    rows, lines = [], None

    def named(file: str, epoch: Epoch, lines: LineFormat) -> str:
        if format_name == "csv":
            return f"{csv_line([file])[:-1]},{lines.line(epoch)}"
        return json.dumps({**epoch.to_dict(), "file": file}) + "\n"

    n_failed = 0
    outcomes = stage_recordings(files, [request] * len(files), jobs)
    for file, outcome in zip(files, outcomes, strict=True):
        if outcome.failure:
            n_failed += 1
            continue
        rows.append(_figures(file, outcome, classes))
        if out or not lines:  # stdout has one row of titles, which the first night decides
            lines = line_format(format_name, classes, with_heart_rate=outcome.is_of_heart)
            click.echo(f"file,{lines.header}" if lines.header and not out else "", nl=False)
        if out:
            write_file(targets[file], (lines.header + "".join(map(lines.line, outcome.results))).encode())
        else:
            click.echo("".join(named(file, epoch, lines) for epoch in outcome.results), nl=False)
    if summary and rows:
        _add_rows(summary, rows)
    log.info("staged %d of %d recordings", len(files) - n_failed, len(files))
    return 2 if n_failed else 0


def _figures(file: str, outcome: Outcome, classes: Sequence[str]) -> dict[str, object]:
    night = StagedNight(latest_answers(outcome.results), classes, file, outcome.start, lights=lights_in(Path(file)))
    with suppress(InputError):  # ignore lights off and on that leave no epoch between them
        night = night.between(None, None)
    summary = night.summary()
    figures = {key: round(v, 2) if isinstance(v, float) else v for key, v in flat_figures(summary).items()}
    return {"file": file, "model": outcome.model, **figures, "notes": " ".join(summary["notes"])}


def _add_rows(path: Path, rows: Sequence[dict[str, object]]) -> None:
    """A row replaces an earlier one for its night and model. Rows with other columns get a new row of titles."""

    def cells_of(line: str) -> list[str]:
        return next(csv.reader([line.removeprefix("\ufeff").replace("\0", "")[:MAX_LINE_CHARS]]), [])

    def night_of(line: str) -> object:
        row = dict(zip(rows[0], cells_of(line), strict=False))
        # The duration is part of the key, since a relative path may have meant another file in an earlier run.
        return os.path.realpath(row.get("file", "")), row.get("model"), number(row.get("recording_min", ""))

    new = {night_of(line): line for line in (csv_line(row.values()) for row in rows)}
    is_ours = path.is_file() and path.stat().st_size and _SUMMARY.is_kind_of(path)
    earlier = path.read_bytes().splitlines() if is_ours else []
    lines, titles = [], None
    for line in (content.decode(errors="surrogateescape") for content in earlier):
        titles = cells_of(line) if cells_of(line)[:2] == ["file", "model"] else titles
        lines.append(new.pop(night_of(line), f"{line}\n") if titles == list(rows[0]) else f"{line}\n")
    lines += [csv_line(rows[0])] * (bool(new) and titles != list(rows[0])) + list(new.values())
    write_file(path, "".join(lines).encode(errors="surrogateescape"))
    log.info("wrote each night's figures to %s", path)


def _targets(files: Sequence[str], out: Path, suffix: str) -> dict[str, Path]:
    """Each recording's output file. Equal names are prefixed with as many parent folders as tell them apart."""
    parts = {file: Path(file).resolve().with_suffix("").parts[1:] for file in files}
    for depth in range(1, max(map(len, parts.values())) + 1):
        targets = {file: out / f"{'_'.join(names[-depth:])}.{suffix}" for file, names in parts.items()}
        if len(set(targets.values())) == len(targets):
            break
    else:
        targets = {file: out / f"{at + 1}_{Path(file).name}.{suffix}" for at, file in enumerate(files)}
    return targets
