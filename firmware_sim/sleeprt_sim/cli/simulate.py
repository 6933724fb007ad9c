import logging
from pathlib import Path

import click

from sleeprt.base import InputError, refuse_to_replace
from sleeprt.cli import options
from sleeprt_sim.body.night import MONTAGES, WEARABLES, simulate_night

log = logging.getLogger(__name__)


@click.command()
@click.argument("file", type=options.PATH, required=False)
@click.option("--seed", type=click.IntRange(0), default=0, help="Each seed is another sleeper.")
@click.option("--hours", type=click.FloatRange(0.01, 24), default=8.0)
@click.option(
    "--montage",
    type=click.Choice([*MONTAGES, *WEARABLES]),
    default="psg",
    help=(
        "psg has three EEG, two EOG, chin EMG and ECG. "
        "beats and watch give a table, with activity counts."
    ),
)
@click.option("--ppg", is_flag=True, help="The same as --montage ppg.")
@click.option(
    "--rate",
    "rate_hz",
    type=click.IntRange(25, 2048),
    metavar="HZ",
    help="Default: 200, or 64 for PPG.",
)
@options.force
def simulate(
    file: Path | None,
    seed: int,
    hours: float,
    montage: str,
    ppg: bool,
    rate_hz: int | None,
    force: bool,
) -> None:
    """Write a simulated night as EDF+ or CSV, with its hypnogram beside it.

    \b
    Examples:
      sleeprt simulate night.edf --seed 3 --hours 8
      sleeprt simulate night.csv --montage beats
    """
    if ppg and montage not in ("psg", "ppg"):
        raise InputError(
            f"--ppg and --montage {montage} ask for different signals. Give one of them."
        )
    montage = "ppg" if ppg else montage
    suffix = ".csv" if montage in WEARABLES else ".edf"
    file = file or Path(f"simulated{suffix}")
    if file.suffix.lower() != suffix:
        raise InputError(
            f"{file} does not end in {suffix}, as --montage {montage} needs. "
            "Give a file name that does."
        )
    if rate_hz and montage in WEARABLES:
        raise InputError(f"--montage {montage} has no sampling rate. Leave out --rate.")
    for target in (file, file.with_suffix(".hypnogram.txt")):
        refuse_to_replace(target, force=force)
    file.parent.mkdir(parents=True, exist_ok=True)
    hypnogram = simulate_night(seed, max(1, round(hours * 120)), montage, rate_hz).write(file)
    log.info("wrote the simulated night %s and its stages %s", file, hypnogram)
