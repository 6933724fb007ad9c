import json
import logging
import tempfile
from pathlib import Path

import click

from sleeprt.channels import parse_roles
from sleeprt.cli import options
from sleeprt.conditioning import firmware_samples
from sleeprt.sources import open_recording
from sleeprt_sim.mcu.image import build_image, open_library, run_image

log = logging.getLogger(__name__)


@click.command()
@click.argument("folder", type=options.PATH)
@click.argument("file")
@options.channels
@options.rate
def emulate(folder: Path, file: str, channels: str | None, rate_hz: float | None) -> None:
    """Stage a recording with an exported C library, on a Cortex-M4F under QEMU.

    FOLDER is what `sleeprt export --target c` wrote. The recording is resampled to the library's
    rate.

    \b
    Example:
      sleeprt emulate stager night.edf > night.jsonl
    """
    library = open_library(folder)
    named = parse_roles(channels)
    source = open_recording(file, rate_hz=rate_hz, named=named)
    samples = firmware_samples(source, library.card.conditioning, named, library.rate_hz)
    instructions = longest = stack_bytes = 0
    with tempfile.TemporaryDirectory() as built:
        image = build_image(library, Path(built))
        for report in run_image(image, samples):
            click.echo(json.dumps(report.epoch.to_dict()))
            instructions, stack_bytes = max(instructions, report.instructions), report.stack_bytes
            longest = max(longest, report.step_instructions)
    log.info(
        "flash %s bytes; RAM %s, of which %s stack; "
        "at most %.1f million instructions an epoch, %s in one call",
        *(
            f"{n_bytes:,}"
            for n_bytes in (image.flash_bytes, image.static_bytes + stack_bytes, stack_bytes)
        ),
        instructions / 1e6,
        f"{longest:,}",
    )
