import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import click

from sleeprt.base import MIN_PULSE_RATE_HZ, InputError
from sleeprt.cli import options
from sleeprt.conditioning import identify_channels
from sleeprt.sources import open_recording
from sleeprt_sim.device.faults import parse_faults
from sleeprt_sim.device.profiles import PROFILES
from sleeprt_sim.device.sender import Sender
from sleeprt_sim.device.worn import slow_columns

log = logging.getLogger(__name__)


@click.command()
@click.argument("file")
@click.option("--speed", type=options.POSITIVE, default=1.0, metavar="X", help="Times real time.")
@click.option("--name", help="The stream's name. Default: the device's, or the file's.")
@options.rate
@click.option(
    "--device", type=click.Choice(list(PROFILES)), default="plain", help="The sender to imitate."
)
@click.option("--faults", default="", metavar="FAULT=VALUE,...", help="See above.")
@click.option("--seed", type=click.IntRange(0), default=0, help="For the random faults.")
def play(
    file: str,
    speed: float,
    name: str | None,
    rate_hz: float | None,
    device: str,
    faults: str,
    seed: int,
) -> None:
    """Send a recording as an LSL stream, once a listener is there.

    \b
    Faults:
      loss=SHARE  drift=PPM  jitter=MS  burst=SECONDS  queue=SECONDS
      outage, stall, disconnect, reboot, leadoff, nomotion and stepback take START+SECONDS, and may
      be repeated.

    \b
    Examples:
      sleeprt play night.edf --speed 60
      sleeprt play night.edf --device muse --faults loss=0.02,jitter=100,outage=600+120
      sleeprt play night.csv --device strap --faults nomotion=600+120
    """
    given_faults = parse_faults(faults)
    source = open_recording(file, rate_hz=rate_hz)
    with suppress(InputError):  # channels that cannot be identified are sent without a type
        source.channels = identify_channels(source, None, {})
    name, slow = name or PROFILES[device].name or Path(file).stem, slow_columns(source)
    if device == "plain" and all(
        channel.rate_hz < MIN_PULSE_RATE_HZ for channel in source.channels
    ):
        device = "strap" if "beats" in slow else "watch" if "heart_rate" in slow else device
    profile = PROFILES[device]
    sender = Sender(source, profile, replace(profile.faults, **given_faults), name, speed, seed)
    sensor = sender.sensor
    pace = f"at {sensor.rate_hz:g} Hz" if sensor.rate_hz else f"every {profile.every_s:g} s"
    log.info(
        "%d channel(s) %s, %d epochs", len(sensor.ports), pace, (sensor.duration_s + 1e-3) // 30
    )
    with suppress(KeyboardInterrupt):
        sender.run()
