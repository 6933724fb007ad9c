from dataclasses import replace
from pathlib import Path

import click
from click.core import ParameterSource

from sleeprt import session
from sleeprt.cli import options
from sleeprt.cli.help import with_sections
from sleeprt.cli.study import Study, check_participant, gets_sham, load_study
from sleeprt.outputs.formats import FORMATS
from sleeprt.staging.request import Request

SECTIONS = {
    "The signal": "--source --channels --rate --wait --speed --epochs",
    "The model and its answers": "--model --backend --classes --lookahead --hop --rem-rule",
    "Keeping the night": "--out --record --resume --force",
    "Showing it": "--format --publish --serve --host --token",
    "Acting on a stage": "--trigger --cue --markers --study --participant",
}


@click.command(cls=with_sections(SECTIONS))
@click.option(
    "--source",
    required=True,
    metavar="lsl[:NAME]|brainflow:BOARD|stdin:LABELS|FILE",
    help=(
        "A live stream, a run folder, or a recording: EDF, BDF, XDF, CSV, or the text of Mind "
        "Monitor, OpenBCI, BrainFlow, EmotiBit, Empatica or Polar. With the mne extra, also "
        "BrainVision, EEGLAB, FIF and GDF."
    ),
)
@options.staging
@click.option(
    "--speed",
    type=options.POSITIVE,
    metavar="X",
    help="Replay a file at X times real time. Default: as fast as possible.",
)
@click.option(
    "--epochs", type=click.IntRange(1), metavar="N", help="Stop when the night has N epochs."
)
@options.wait
@click.option(
    "--format", "line_format", type=click.Choice(FORMATS), default="text", help="Output format."
)
@click.option(
    "--out", type=options.PATH, metavar="DIR", help="Keep settings and results in this run folder."
)
@click.option("--record", is_flag=True, help="Also keep the raw signal there, as EDF+.")
@click.option(
    "--resume", is_flag=True, help="Continue the night in the run folder, if it holds one."
)
@click.option(
    "--force", is_flag=True, help="Replace the night in the run folder, unless it is resumed."
)
@options.serve
@click.option(
    "--host",
    default="127.0.0.1",
    metavar="ADDRESS",
    help="Where the page listens. Any address but 127.0.0.1 needs a token.",
)
@click.option(
    "--token",
    envvar="SLEEPRT_TOKEN",
    help="The page's secret. SLEEPRT_TOKEN keeps it out of the process list.",
)
@click.option(
    "--publish", is_flag=True, help="Send stages, probabilities, triggers and cues as LSL streams."
)
@click.option("--markers", metavar="lsl:NAME", help="Take marks from this marker stream.")
@click.option(
    "--study",
    type=options.PATH,
    is_eager=True,
    callback=load_study,
    metavar="FILE.toml",
    help="These options in a file. Flags override it.",
)
@click.option(
    "--participant",
    metavar="ID",
    help="Whose night it is. It names the run folder, unless --out is given.",
)
def stream(
    source: str,
    request: Request,
    speed: float | None,
    epochs: int | None,
    wait_s: float,
    line_format: str,
    out: Path | None,
    record: bool,
    resume: bool,
    force: bool,
    port: int | None,
    host: str,
    token: str | None,
    publish: bool,
    markers: str | None,
    study: Study | None,
    participant: str | None,
) -> int:
    """Stage a live stream or a recording, epoch by epoch.

    \b
    Examples:
      sleeprt stream --source lsl --out runs/bed1 --record --serve
      sleeprt stream --source night.edf --format jsonl
    """
    if participant is not None:
        check_participant(participant)
        if click.get_current_context().get_parameter_source("out") != ParameterSource.COMMANDLINE:
            out = (out or (study.path.parent if study else Path()) / "runs") / participant
    if study and study.allocation:
        is_sham, settings = gets_sham(study.allocation, participant), request.settings
        cues = tuple(replace(rule, sham=rule.sham or is_sham) for rule in settings.cues)
        request = replace(request, settings=replace(settings, cues=cues))
    plan = session.Plan(
        source,
        request,
        speed=speed,
        epochs=epochs,
        wait_s=wait_s,
        format=line_format,
        out=out,
        record=record,
        resume=resume,
        force=force,
        serve=None if port is None else (host, port),
        token=token,
        publish=publish,
        markers=markers,
        study=study.path if study else None,
        participant=participant,
    )
    return 0 if session.stream(plan) else 1
