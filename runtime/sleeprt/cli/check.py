import logging
import math
from contextlib import ExitStack

import click

from sleeprt.channels.advice import MissingChannelError
from sleeprt.channels.named import parse_roles
from sleeprt.cli import options
from sleeprt.cli.tables import print_table
from sleeprt.session.opening import open_source
from sleeprt.sources.live.liblsl import load_pylsl
from sleeprt.staging.electrodes import Electrode, can_be_staged, listen
from sleeprt.staging.model_choice import Chooser

log = logging.getLogger(__name__)

_LOOK_S = 1.5


@click.command()
@click.option(
    "--source",
    metavar="lsl[:NAME]|brainflow:BOARD|stdin:LABELS|FILE",
    help="As for stream. Default: list the LSL streams.",
)
@options.model
@options.channels
@options.rate
@options.wait
def check(
    source: str | None, model: str, channels: str | None, rate_hz: float | None, wait_s: float
) -> int:
    """Look at a device's channels before lights-off.

    The exit code is 0 if the night can be staged, or with no source, if a stream is found.

    \b
    Examples:
      sleeprt check
      sleeprt check --source lsl:Muse
    """
    if source is None:
        return _list_streams()
    chooser = Chooser(model, named := parse_roles(channels))
    with ExitStack() as stack:
        opened = open_source(source, rate_hz, chooser.rank_any, wait_s, stack, named=named)
        try:
            choice, obstacle = (
                chooser.choose_for(opened),
                "no lead that can give a stage has a usable signal. Check the electrodes.",
            )
        except MissingChannelError as error:
            choice, obstacle = None, str(error)
        if opened.live:
            log.info("listening to %s for a few seconds", opened.name)
        electrodes, has_samples = listen(opened, choice)
    notes = [
        f"{each.label}: {each.verdict.text}"
        for each in electrodes
        if each.verdict and each.verdict.fault
    ]
    if not has_samples:
        notes, obstacle = [], "no samples came. Start the device."
    print_table([("channel", "size", "mains", "verdict", "role"), *map(_row, electrodes)], notes)
    if choice and can_be_staged(electrodes, choice):
        click.echo(f"This night can be staged, by {choice.model.name}.")
        return 0
    print_table([], [f"This night cannot be staged: {obstacle}"])
    return 1


def _row(each: Electrode) -> tuple[str, ...]:
    size = "-" if math.isnan(each.size) else f"{float(f'{each.size:.3g}'):g} {each.unit}"
    mains = (
        "-"
        if math.isnan(each.mains)
        else f"{each.mains:.2f}"
        if each.mains < 100
        else f"{each.mains:.0f}"
    )
    role = f"spare {each.role}" if each.is_spare else each.role
    return each.label, size, mains, each.verdict.quality if each.verdict else "-", role or "-"


def _list_streams() -> int:
    found = sorted(
        (
            s.name(),
            s.type(),
            s.channel_count(),
            f"{s.nominal_srate():g}" if s.nominal_srate() else "-",
            s.source_id(),
            s.hostname(),
        )
        for s in load_pylsl().resolve_streams(_LOOK_S)
    )
    if not found:
        click.echo(
            "No LSL stream was found. Start the sender, and check that LSLAPICFG does not hide it."
        )
        return 1
    print_table(
        [("name", "type", "channels", "Hz", "source id", "host"), *found],
        ["Next: sleeprt check --source lsl:NAME"],
    )
    return 0
