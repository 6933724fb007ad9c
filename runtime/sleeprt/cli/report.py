import logging
import shlex
from collections.abc import Callable, Sequence
from contextlib import closing
from datetime import datetime, time
from pathlib import Path

import click

from sleeprt.analysis.night_figures import SIDES
from sleeprt.analysis.nights_table import NightsTable
from sleeprt.analysis.report import findings
from sleeprt.analysis.report.agreement import (
    agreement_of,
    agreement_text,
    both_rows,
    notes_of,
    with_scorer,
)
from sleeprt.analysis.report.cueing import cue_rows
from sleeprt.analysis.report.formats import FORMATS
from sleeprt.base.clock import NO_DATE
from sleeprt.base.errors import InputError, UnknownRateError, printable
from sleeprt.base.files import refuse_to_replace, write_file
from sleeprt.cli import options
from sleeprt.cli.tables import print_table
from sleeprt.hypnograms.read import read_hypnogram
from sleeprt.hypnograms.stage_names import Coding, parse_coding
from sleeprt.nights.folder import run_files
from sleeprt.nights.night import Night
from sleeprt.nights.reading import holds_results, read_night, scored_night
from sleeprt.sleep.stages import CLASS_NAMES
from sleeprt.sources.files.opening import open_recording

log = logging.getLogger(__name__)


@click.command()
@click.argument("runs", metavar="RUN...", type=options.PATH, nargs=-1, required=True)
@click.option(
    "--out",
    "targets",
    type=options.PATH,
    multiple=True,
    metavar="FILE",
    help=(
        "By its ending: .html, .png, .csv, .tsv (BIDS events), .edf (annotations) or .json "
        "(summary). Repeatable."
    ),
)
@click.option(
    "--lights-off", metavar="TIME", help="23:10, 2026-01-05T23:10, or seconds from the start."
)
@click.option(
    "--lights-on",
    metavar="TIME",
    help="Default for both: the run's marks, or the recording's annotations.",
)
@click.option(
    "--hypnogram",
    type=options.PATH,
    metavar="FILE",
    help="A scorer's stages, to set beside the run's.",
)
@click.option(
    "--summary",
    type=options.PATH,
    metavar="FILE.csv",
    help="Keep a row for each night in this table.",
)
@options.scoring
@options.force
def report(
    runs: Sequence[Path],
    targets: Sequence[Path],
    lights_off: str | None,
    lights_on: str | None,
    hypnogram: Path | None,
    summary: Path | None,
    coding: str | None,
    stage_column: str | None,
    row_s: float | None,
    force: bool,
) -> int:
    """Summarise a night, and draw or export it.

    RUN is a run folder, a file of JSONL results, or a scorer's hypnogram. Without --out or
    --summary, the page is RUN/report.html, or lies beside the file.

    \b
    Examples:
      sleeprt report runs/bed1 --lights-off 23:10 --out night.png --out events.tsv
      sleeprt report runs/bed1 --hypnogram scored.xml
      sleeprt report runs/* --summary nights.csv
    """
    if len(runs) > 1 and (targets or hypnogram):
        raise InputError(
            f"{'--out' if targets else '--hypnogram'} is for one night. "
            "Give one RUN, or leave it out."
        )
    if summary and summary.suffix.lower() != ".csv":
        raise InputError(
            f"--summary writes a table, and {summary} is not named as one. End the name in .csv."
        )
    if summary and summary.resolve() in map(Path.resolve, targets):
        raise InputError(f"--summary and --out both name {summary}. Give each a file of its own.")
    reading = parse_coding(coding), stage_column, row_s
    table = summary and NightsTable(summary, filter(None, [hypnogram]), of_runs=True, force=force)

    def one(run: Path) -> None:
        night = read_night(run) if holds_results(run) else _scored(run, *reading)
        night = with_scorer(night, read_hypnogram(hypnogram, *reading)) if hypnogram else night
        night = night.between(lights_off, lights_on)
        page = run / "report.html" if run.is_dir() else run.with_suffix(".html")
        inputs = [
            run,
            *run_files(run),
            *(each.path for each in night.recordings),
            *filter(None, [hypnogram]),
        ]
        _write(night, targets or ([] if summary else [page]), inputs, force=force)
        if table:
            table.add_run(night, run)
        if len(runs) == 1 or not summary:
            click.echo(f"{printable(str(run))}: " * (len(runs) > 1) + findings.when(night))
            _show(night)

    if len(runs) == 1:
        one(runs[0])
        n_failed = 0
    else:  # a shell pattern such as runs/* may match the table itself
        n_failed = sum(
            _fails(one, run) for run in runs if not (summary and run.resolve() == summary.resolve())
        )
    if table and table.n_added:
        table.write()
        log.info("wrote %d night(s) to %s", table.n_added, summary)
    return 2 if n_failed else 0


def _fails(action: Callable[[Path], None], run: Path) -> bool:
    """Whatever is wrong with one night, the others go on."""
    try:
        action(run)
    except Exception as error:
        log.error("%s is left out: %s", run, error)
        return True
    return False


def _write(night: Night, targets: Sequence[Path], inputs: Sequence[Path], *, force: bool) -> None:
    for target in targets:
        if target.suffix.lower() not in FORMATS:
            raise InputError(
                f"Cannot tell a format from {target}. End the name in {', '.join(FORMATS)}."
            )
        refuse_to_replace(target, FORMATS[target.suffix.lower()].kind, inputs, force=force)
    for target in targets:
        write_file(target, FORMATS[target.suffix.lower()].write(night))
        log.info("wrote %s", target)


def _show(night: Night) -> None:
    agreement = agreement_of(night)
    notes = notes_of(night, agreement)
    if agreement:
        print_table(
            [("", *SIDES), *both_rows(night, agreement)], [agreement_text(night, agreement), *notes]
        )
    else:
        print_table(findings.summary_rows(night), notes)
    for kind, rows in (
        ("Trigger", findings.trigger_rows(night)),
        ("Cue", cue_rows(night, blinded=True)),
    ):
        for rule, use in rows:
            click.echo(printable(f"{kind} {rule}\n  {use}"))


def _scored(path: Path, coding: Coding | None, column: str | None, row_s: float | None) -> Night:
    try:
        hypnogram = read_hypnogram(path, coding, column, row_s)
    except InputError:
        if not _is_recording(path):
            raise
        raise InputError(
            f"{path} is a recording with no stages in it. Stage it first: "
            f"sleeprt stream --source {shlex.quote(str(path))} --out RUN, then sleeprt report RUN."
        ) from None
    start = hypnogram.start
    start = (
        datetime.combine(NO_DATE, start)
        if isinstance(start, time)
        else start and start.replace(tzinfo=None)
    )
    return scored_night(
        path, hypnogram.epoch_names(), CLASS_NAMES[hypnogram.n_classes], start, hypnogram.lights
    )


def _is_recording(path: Path) -> bool:
    try:
        with closing(open_recording(path)):
            return True
    except InputError as error:
        return isinstance(error, UnknownRateError)
