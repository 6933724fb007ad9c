import logging
import os
import threading

import click

from sleeprt import session
from sleeprt.cli import options
from sleeprt.sleep import EPOCH_S, STAGES
from sleeprt.sources import confine_to_loopback
from sleeprt_sim.body.night import simulate_night
from sleeprt_sim.device.faults import Faults
from sleeprt_sim.device.profiles import PROFILES
from sleeprt_sim.device.sender import Sender

log = logging.getLogger(__name__)


@click.command()
@click.option("--ppg", is_flag=True, help="A wearable's pulse instead of EEG.")
@click.option(
    "--beats", is_flag=True, help="A chest strap's beat intervals and motion instead of EEG."
)
@click.option("--seed", type=click.IntRange(0), default=2, help="Each seed is another sleeper.")
@click.option("--hours", type=click.FloatRange(0.01, 24), default=8.0)
@click.option(
    "--speed", type=options.POSITIVE, default=1000.0, metavar="X", help="Times real time."
)
@options.serve
def demo(ppg: bool, beats: bool, seed: int, hours: float, speed: float, port: int | None) -> None:
    """Stage a simulated night, sent through real LSL on this machine only.

    \b
    Example:
      sleeprt demo --ppg --serve --speed 100
    """
    from sleeprt_sim.cli.terminal import TerminalPlot

    confine_to_loopback()
    n_epochs = max(1, round(hours * 120))
    log.info("simulating a night of %g h", n_epochs * EPOCH_S / 3600)
    montage = "beats" if beats else "ppg" if ppg else "central"
    night = simulate_night(
        seed, n_epochs + beats, montage, None if ppg else 128
    )  # the next beat ends an epoch
    name = f"simulated-sleeper-{os.getpid()}"
    sender = Sender(night.source, PROFILES["strap" if beats else "plain"], Faults(), name, speed)
    sending = threading.Thread(target=sender.run, daemon=True)
    sending.start()
    plot = TerminalPlot(
        f"A SIMULATED night, staged live over LSL at {speed:g} times real time", n_epochs
    )
    try:
        serve = None if port is None else ("127.0.0.1", port)
        session.stream(
            session.Plan(f"lsl:{name}", epochs=n_epochs, wait_s=30, format=None, serve=serve),
            [plot],
        )
    finally:
        sender.stop.set()
        sending.join()
    agreed = sum(epoch.stage == STAGES[night.stages[index]] for index, epoch in plot.epochs.items())
    click.echo(
        f"{agreed} of {len(plot.epochs)} epochs match the simulator's stages. The night is "
        "simulated, so this is no measure of accuracy on people.\nNext: sleeprt stream --source "
        "YOUR_NIGHT.edf"
    )
