import json
import subprocess
import sys
import time
from collections.abc import Sequence

import click

from sleeprt.base.errors import InputError
from sleeprt.cli.tables import print_table, to_json
from sleeprt.models.backend import BACKENDS
from sleeprt.models.loading import BUNDLED_NAMES
from sleeprt.staging.pipeline import STEP_NAMES


@click.command()
@click.option(
    "--model",
    "names",
    multiple=True,
    default=BUNDLED_NAMES,
    metavar="NAME|FILE",
    help="May be repeated. Default: all bundled.",
)
@click.option(
    "--backend",
    "backends",
    multiple=True,
    type=click.Choice(BACKENDS),
    default=["auto"],
    help="May be repeated.",
)
@click.option(
    "--epochs", type=click.IntRange(1), default=480, metavar="N", help="Epochs to time for each."
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables.")
def bench(names: Sequence[str], backends: Sequence[str], epochs: int, as_json: bool) -> None:
    """Measure latency, CPU time, memory and start-up on this device.

    Latency runs from an epoch's last sample to its result, on made-up signal in all of the model's
    channels (256 Hz; PPG at 64 Hz; a heart as beat intervals). A night is eight hours. To compare
    precisions, export each and name the files.

    \b
    Example:
      sleeprt bench --model eeg_crnn --model psg_resnet --backend cpu
    """
    rows = []
    for name in names:
        for backend in backends:
            command = [
                sys.executable,
                "-m",
                "sleeprt.staging.timing",
                name,
                backend,
                str(epochs),
                str(time.time()),
            ]
            rows.append(
                json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
            )
            if "error" in rows[-1]:
                raise InputError(rows[-1]["error"])
    if as_json:
        click.echo(to_json(rows))
        return

    def title(row: dict[str, str]) -> str:
        return f"{row['model']} {row['precision']} {row['backend']}"

    totals = [
        [
            title(row),
            *row["latency_ms"]["total"].values(),
            row["cpu_s_per_night"],
            round(row["peak_memory_mib"] or 0) or "-",
            row["start_up_s"],
        ]
        for row in rows
    ]
    print_table(
        [["", "p50 ms", "p99 ms", "max ms", "CPU s a night", "peak MiB", "start-up s"], *totals]
    )
    steps = [
        [
            title(row),
            *(
                "{p50:.2f} / {p99:.2f} / {max:.2f}".format(**row["latency_ms"][s])
                for s in STEP_NAMES
            ),
        ]
        for row in rows
    ]
    print_table([["p50 / p99 / max ms", *STEP_NAMES], *steps])
