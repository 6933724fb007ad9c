"""`sleeprt export --target c`."""

import logging
import tempfile
from collections.abc import Sequence
from pathlib import Path

import click

import sleeprt
from sleeprt.base import Floats, InputError
from sleeprt.channels import parse_roles
from sleeprt.conditioning import firmware_samples
from sleeprt.models import card_in
from sleeprt.sleep import Conditioning
from sleeprt.sources import open_recording
from sleeprt_export.c.check import (
    Agreement,
    Size,
    agreement,
    host_compiler,
    host_lines,
    runtime_answers,
    size_of,
)
from sleeprt_export.c.folder import (
    library_files,
    library_rate_hz,
    refuse_to_overwrite,
    write_library,
)
from sleeprt_export.exporter import export_model
from sleeprt_export.nights import recordings_in, simulated_nights
from sleeprt_train.checkpoint import load_checkpoint
from sleeprt_train.data.stand_in import stand_in_night

log = logging.getLogger(__name__)

LEAST_AGREEMENT = 0.98


def export_library(
    name: str,
    rate_hz: float | None,
    out: Path | None,
    check: Sequence[Path],
    channels: str | None,
    least: float | None,
    *,
    force: bool,
) -> int:
    content = _model_file(name, rate_hz)
    card = card_in(content, name)
    rate_hz, least = (
        library_rate_hz(name, card.conditioning, rate_hz),
        LEAST_AGREEMENT if least is None else least,
    )
    out = out or (Path(name, "c") if Path(name).is_dir() else Path(f"{Path(name).stem}-c"))
    compiler = host_compiler()
    files = library_files(content, name, rate_hz, 8 if compiler else 16)
    refuse_to_overwrite(out, files, force=force)
    nights = _nights(check, card.conditioning, channels, rate_hz)
    if compiler is None:
        log.warning(
            "no C compiler found, so the library is unchecked and has 16-bit weights. "
            "Set CC to a compiler"
        )
    else:
        with tempfile.TemporaryDirectory() as temporary:
            folder, role, bits = Path(temporary), card.conditioning.roles[0], 8
            (folder / "model.onnx").write_bytes(content)
            model = sleeprt.load_model(folder / "model.onnx")
            expected = [
                epoch for night in nights for epoch in runtime_answers(model, role, night, rate_hz)
            ]
            write_library(files, folder)
            if (found := agreement(expected, host_lines(folder, compiler, nights))).share < least:
                write_library(files := library_files(content, name, rate_hz, bits := 16), folder)
                found = agreement(expected, host_lines(folder, compiler, nights))
            _print_summary(
                found, least, "recorded" if check else "simulated", bits, size_of(folder, compiler)
            )
        if found.share < least:
            log.error(
                "agreement is under the limit, so nothing was written. "
                "Try --check with cleaner recordings."
            )
            return 1
    write_library(files, out)
    log.info("wrote %s; `make host` there builds ./stage", out)
    return 0


def _model_file(name: str, rate_hz: float | None) -> bytes:
    if Path(name).suffix.lower() == ".onnx":
        sleeprt.load_model(name)  # raises an error that explains an invalid file
        return Path(name).read_bytes()
    checkpoint = load_checkpoint(name)
    recipe, conditioning = checkpoint.recipe, checkpoint.recipe.resolved_conditioning()
    if not checkpoint.network().has_lean_step and conditioning.roles[0] != "heart":
        cause = (
            "is made for five channels"
            if recipe.network.startswith("psg")
            else 'was trained with scale = "none"'
        )
        raise InputError(
            f"{name} {cause}, so it cannot become C. Export an eeg_crnn, ppg_crnn or heart_gru."
        )
    library_rate_hz(recipe.name, conditioning, rate_hz)
    return export_model(checkpoint, "fp32", simulated_nights(conditioning, [0], 10)).content


def _nights(
    check: Sequence[Path], conditioning: Conditioning, channels: str | None, rate_hz: float
) -> list[Floats]:
    if check:
        named = parse_roles(channels)
        sources = (open_recording(file, named=named) for file in recordings_in(check))
        return [firmware_samples(source, conditioning, named, rate_hz) for source in sources]
    night = stand_in_night(conditioning, 0, 480)
    return [firmware_samples(night.source, conditioning, night.roles, rate_hz)]


def _print_summary(
    found: Agreement, least: float, origin: str, weight_bits: int, size: Size | None
) -> None:
    click.echo(
        f"agreement {found.share:.2%} with the runtime over {found.epochs} {origin} epochs (limit "
        f"{least:.1%}); probabilities differ by at most {found.largest_difference:.2g}"
    )
    if size:
        click.echo(
            f"flash     {size.flash_bytes:,} bytes for {size.processor}, with {weight_bits}-bit "
            f"weights, without libm\nRAM       {size.state_bytes:,} bytes of state, and some "
            "stack; `sleeprt emulate` measures both"
        )
