import logging
from collections.abc import Sequence
from pathlib import Path

import click

from sleeprt import load_model
from sleeprt.base import FileKind, InputError, needing_extra, refuse_to_replace, write_file
from sleeprt.cli import options

log = logging.getLogger(__name__)

_EXPORT = FileKind("an export", rb'sleeprt\.card.{1,5}\{"format".*"cost": \{"parameters": \d+, ')


@click.command()
@click.argument("checkpoint")
@click.option(
    "--target", type=click.Choice(["onnx", "c"]), default="onnx", help="c: a library for firmware."
)
@click.option(
    "--rate",
    "rate_hz",
    type=options.POSITIVE,
    metavar="HZ",
    help="For C: the rate of the samples it takes.",
)
@click.option(
    "--out",
    type=options.PATH,
    metavar="FILE.onnx|DIR",
    help=(
        "Default: model.onnx or c/ in the run's folder, or else NAME-PRECISION.onnx or NAME-c/ "
        "here."
    ),
)
@click.option("--precision", type=click.Choice(["fp32", "fp16", "int8"]), default="fp32")
@click.option(
    "--calibrate",
    type=options.PATH,
    multiple=True,
    metavar="PATH",
    help="Recordings or folders that set int8's ranges. Default: simulated.",
)
@click.option(
    "--check",
    type=options.PATH,
    multiple=True,
    metavar="PATH",
    help="Recordings or folders to compare on. Default: simulated.",
)
@options.channels
@click.option(
    "--min-agreement",
    type=click.FloatRange(0, 1),
    metavar="SHARE",
    help="Default: 0.999 for fp32, 0.99 for fp16, 0.97 for int8, 0.98 for C.",
)
@options.force
def export(
    checkpoint: str,
    target: str,
    rate_hz: float | None,
    out: Path | None,
    precision: str,
    calibrate: Sequence[Path],
    check: Sequence[Path],
    channels: str | None,
    min_agreement: float | None,
    force: bool,
) -> int:
    """Turn a checkpoint into one ONNX file or a C library, and check it against the float model.

    CHECKPOINT is a training run's folder, a .pt file or a bundled name. Nothing is written if too
    few answers agree.

    \b
    Examples:
      sleeprt export runs/mine --precision int8 --calibrate nights/ --out mine.onnx
      sleeprt export eeg_crnn --target c --rate 250 --out stager
    """
    if target == "c":
        if precision != "fp32" or calibrate:
            raise InputError(
                "The C export chooses its own precision. Leave out --precision and --calibrate."
            )
        with needing_extra("train", "Export"):
            from sleeprt_export.c.command import export_library
        return export_library(checkpoint, rate_hz, out, check, channels, min_agreement, force=force)
    if rate_hz is not None:
        raise InputError("An ONNX model takes any rate. Leave out --rate, or add --target c.")
    if Path(checkpoint).suffix.lower() == ".onnx":
        load_model(
            checkpoint
        )  # for a third-party model, this raises an error that points to `sleeprt import`
        raise InputError(
            f"{checkpoint} is exported already. Give it to --model, or export its run's folder."
        )
    with needing_extra("train", "Export"):
        import torch

        from sleeprt_export.exporter import export_model
        from sleeprt_export.nights import recorded_nights, simulated_nights
        from sleeprt_export.parity import LEAST_AGREEMENT
        from sleeprt_train.checkpoint import load_checkpoint

    torch.set_num_threads(1)
    loaded = load_checkpoint(checkpoint)
    suffix = "" if precision == "fp32" else f"-{precision}"
    out = out or (
        Path(checkpoint) / f"model{suffix}.onnx"
        if Path(checkpoint).is_dir()
        else Path(f"{loaded.recipe.name}-{precision}.onnx")
    )
    if out.suffix.lower() != ".onnx":
        raise InputError(
            f"--out is {out}; give a name that ends in .onnx. Engines are built on the device."
        )
    refuse_to_replace(out, _EXPORT, [checkpoint, *calibrate, *check], force=force)
    conditioning = loaded.recipe.resolved_conditioning()
    calibration = recorded_nights(calibrate, conditioning, channels)
    if precision == "int8" and not calibration:
        log.warning(
            "calibrating on simulated nights; "
            "--calibrate with some of your training recordings is better"
        )
        calibration = simulated_nights(conditioning, range(1, 9), 50)
    nights = recorded_nights(check, conditioning, channels) or simulated_nights(
        conditioning, [0], 480
    )
    result = export_model(loaded, precision, nights, calibration)

    parity, least = (
        result.parity,
        LEAST_AGREEMENT[precision] if min_agreement is None else min_agreement,
    )
    origin, speed_up = "recorded" if check else "simulated", parity.float_epoch_ms / parity.epoch_ms
    click.echo(
        f"agreement {parity.agreement:.2%} with the float model over {parity.epochs} {origin} "
        f"epochs (limit {least:.1%}); probabilities differ by at most "
        f"{parity.largest_difference:.2g}\nsize      {len(result.content):,} bytes, "
        f"{len(result.content) / result.float_bytes:.2f} of fp32\nspeed     {parity.epoch_ms:.2f} "
        f"ms an epoch on this CPU, {speed_up:.2f} times fp32"
    )
    if parity.agreement < least:
        log.error(
            "agreement is too low, so nothing was written. "
            "Use a higher --precision, or other --calibrate data."
        )
        return 1
    write_file(out, result.content)
    log.info("wrote %s", out)
    return 0
