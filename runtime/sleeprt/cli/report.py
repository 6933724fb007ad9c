import logging
import shlex
from collections.abc import Sequence
from contextlib import closing
from datetime import datetime, time
from pathlib import Path

import click

from sleeprt.analysis.report import findings
from sleeprt.analysis.report.formats import WRITERS
from sleeprt.analysis.report.loading import holds_results, load_results, scored_night
from sleeprt.analysis.report.night import StagedNight
from sleeprt.base.clock import NO_DATE
from sleeprt.base.errors import InputError
from sleeprt.base.files import replacing
from sleeprt.base.stages import CLASS_NAMES
from sleeprt.cli import options
from sleeprt.cli.tables import print_table
from sleeprt.hypnograms.read import read_hypnogram
from sleeprt.hypnograms.stage_names import Coding, parse_coding
from sleeprt.outputs.run.folder import SETTINGS_FILE
from sleeprt.sources.files.edf_header import read_header
from sleeprt.sources.files.opening import open_recording

log = logging.getLogger(__name__)


@click.command()
@click.argument("run", type=options.PATH)
@click.option(
    "--out",
    "targets",
    type=options.PATH,
    multiple=True,
    metavar="FILE",
    help="By its ending: .html, .png, .csv, .tsv (BIDS events), .edf (annotations) or .json (summary). Repeatable.",
)
@click.option("--lights-off", metavar="TIME", help="23:10, 2026-01-05T23:10, or seconds from the start.")
@click.option("--lights-on", metavar="TIME", help="Default for both: the recording's annotations.")
@options.scoring
def report(
    run: Path,
    targets: Sequence[Path],
    lights_off: str | None,
    lights_on: str | None,
    coding: str | None,
    stage_column: str | None,
    row_s: float | None,
) -> None:
    """Summarise a night, and draw or export it.

    RUN is a run folder, a file of JSONL results, or a scorer's hypnogram. Without --out, the page is
    RUN/report.html, or lies beside the file.

    \b
    Example:
      sleeprt report runs/bed1 --lights-off 23:10 --out night.png --out events.tsv
    """
    night = load_results(run) if holds_results(run) else _scored(run, parse_coding(coding), stage_column, row_s)
    night = night.between(lights_off, lights_on)
    targets = targets or [run / "report.html" if run.is_dir() else run.with_suffix(".html")]
    for target in targets:
        _check(target, run)
    for target in targets:
        content = WRITERS[target.suffix.lower()](night)
        target.parent.mkdir(parents=True, exist_ok=True)
        with replacing(target) as file:
            file.write(content)
        log.info("wrote %s", target)
    click.echo(findings.when(night))
    print_table(findings.summary_rows(night), night.summary()["notes"])
    for rule, use in findings.trigger_rows(night):
        click.echo(f"Trigger {rule}\n  {use}")


def _scored(path: Path, coding: Coding | None, column: str | None, row_s: float | None) -> StagedNight:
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
    start = datetime.combine(NO_DATE, start) if isinstance(start, time) else start and start.replace(tzinfo=None)
    return scored_night(path, hypnogram.epoch_names(), CLASS_NAMES[hypnogram.n_classes], start, hypnogram.lights)


def _is_recording(path: Path) -> bool:
    try:
        with closing(open_recording(path)):
            return True
    except InputError as error:
        return "--rate" in str(error) and "hypnogram" not in str(error).replace(str(path), "")


def _check(target: Path, run: Path) -> None:
    if target.suffix.lower() not in WRITERS:
        raise InputError(f"Cannot tell a format from {target}. End the name in {', '.join(WRITERS)}.")
    is_edf = target.suffix.lower() == ".edf" and target.exists()
    if target.resolve() in (run.resolve(), (run / SETTINGS_FILE).resolve()) or (
        is_edf and not all(signal.holds_annotations for signal in read_header(target).signals)
    ):
        raise InputError(f"{target} holds a night's own data, and is not overwritten. Choose another --out.")
