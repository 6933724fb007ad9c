"""A night of a headband's CSV through `sleeprt stream`, beside `numpy.loadtxt` reading the same
file.
"""

import os
import subprocess
import sys
import tempfile
from datetime import datetime, timedelta
from pathlib import Path

import click
import numpy as np

from sleeprt.cli.tables import print_table
from sleeprt_sim.body.night import simulate_night

RATE_HZ = 256
ROWS_A_MINUTE = 60 * RATE_HZ
START_UNIX_S = 1_767_654_000
LAYOUTS = {
    "even": "time,C3,C4,O1,O2",
    "jittered": "time,C3,C4,O1,O2",
    "muse-lsl": "timestamps,TP9,AF7,AF8,TP10,Right AUX",
    "Mind Monitor": "TimeStamp,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10,AUX_RIGHT,Elements",
}


def time_cells(layout: str, minute: int) -> list[str]:
    rows = np.arange(ROWS_A_MINUTE)
    if layout == "Mind Monitor":
        prefix = f"{datetime(2026, 1, 5, 23) + timedelta(minutes=minute):%Y-%m-%d %H:%M}"
        return [f"{prefix}:{at_s:06.3f}" for at_s in (rows // 12 * 12 / RATE_HZ).tolist()]
    times_s = 60 * minute + rows / RATE_HZ
    if layout == "muse-lsl":
        return [f"{at_s:.3f}" for at_s in (START_UNIX_S + times_s).tolist()]
    if layout == "jittered":
        times_s = 1.0002 * times_s + np.random.default_rng(minute).uniform(0, 0.002, len(rows))
    return [f"{at_s:.6f}" for at_s in times_s.tolist()]


def write_night(path: Path, layout: str, hours: float) -> int:
    """Ten minutes of simulated EEG, again and again. Gives the number of channels."""
    n_channels = 4 if layout in ("even", "jittered") else 5
    eeg = simulate_night(0, 20 * n_channels, "forehead", RATE_HZ).source.signals[0]
    table = eeg.astype(float).reshape(n_channels, -1).T.round(3)
    samples = [",".join(map(str, row)) for row in table.tolist()]
    with path.open("w") as file:
        file.write(LAYOUTS[layout] + "\n")
        for minute in range(round(60 * hours)):
            own = samples[minute % 10 * ROWS_A_MINUTE :][:ROWS_A_MINUTE]
            file.write("\n".join(map(",".join, zip(time_cells(layout, minute), own, strict=True))))
            file.write("\n")
    return n_channels


def cost(*command: str) -> tuple[float, float]:
    """CPU seconds and peak MiB of a whole process."""
    quiet = subprocess.DEVNULL
    process = subprocess.Popen([sys.executable, *command], stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    assert process.returncode == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


@click.command()
@click.argument("layouts", nargs=-1, type=click.Choice(list(LAYOUTS)))
@click.option("--hours", type=float, multiple=True, default=[0.8, 8])
def main(layouts: tuple[str, ...], hours: tuple[float, ...]) -> None:
    rows = [("layout", "hours", "loadtxt s", "stream s", "ratio", "MiB")]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "night.csv"
        for layout in layouts or LAYOUTS:
            for length in hours:
                n_channels = write_night(path, layout, length)
                first = int(layout == "Mind Monitor")  # loadtxt reads no dates
                arguments = f"delimiter=',', skiprows=1, usecols=range({first}, {n_channels + 1})"
                floor_s, _ = cost("-c", f"import numpy; numpy.loadtxt({str(path)!r}, {arguments})")
                ours_s, mib = cost("-m", "sleeprt", "stream", "--source", str(path))
                figures = (
                    f"{floor_s:.2f}",
                    f"{ours_s:.2f}",
                    f"{ours_s / floor_s:.1f}",
                    f"{mib:.0f}",
                )
                rows.append((layout, f"{length:g}", *figures))
    print_table(rows)


if __name__ == "__main__":
    main()
