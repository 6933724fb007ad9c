import logging
from pathlib import Path

import click

from sleeprt.base import FileKind, InputError, needing_extra, refuse_to_replace, write_file
from sleeprt.cli import options

log = logging.getLogger(__name__)

# A deep network, or one in half precision, enlarges the rounding of a z-score. A wrong wrapping is
# far beyond this.
MOST_DIFFERENCE = 2e-3
_IMPORTED = FileKind(
    "an imported model", rb"\x12\x08imported.*sleeprt\.card"
)  # the graph's name, then its card


@click.command("import")
@click.argument("model", type=options.PATH, metavar="MODEL.onnx")
@click.option(
    "--spec",
    "spec_name",
    required=True,
    metavar="FILE.toml|NAME",
    help="The model's description, or the preset u-sleep or u-sleep-eeg.",
)
@click.option(
    "--out", type=options.PATH, required=True, metavar="FILE.onnx", help="The file for --model."
)
@options.force
def import_model(model: Path, spec_name: str, out: Path, force: bool) -> int:
    """Wrap a third-party ONNX model, so that every command takes it as --model.

    The spec gives its channels, rate, window, layout, scale and classes. Nothing is written unless
    the wrapped model gives the original's probabilities.

    \b
    Example:
      sleeprt import u-sleep-nsrr-2024.onnx --spec u-sleep --out usleep.onnx
    """
    with needing_extra("onnx", "Import"):
        from sleeprt.models import OrtBackend
        from sleeprt_export.foreign.check import largest_difference
        from sleeprt_export.foreign.original import open_original
        from sleeprt_export.foreign.spec import load_spec
        from sleeprt_export.foreign.wrapping import wrap

    if out.suffix.lower() != ".onnx":
        raise InputError(f"--out is {out}; give a name that ends in .onnx.")
    refuse_to_replace(out, _IMPORTED, [model, spec_name], force=force)
    original = open_original(model, load_spec(spec_name))
    content, card = wrap(original)
    difference = largest_difference(original, content, card.state_size)
    click.echo(
        f"probabilities differ from the original's by at most {difference:.2g}, on synthetic signal"
    )
    if not difference <= MOST_DIFFERENCE:
        log.error(
            "they differ too much, so nothing was written. "
            "Export the model in eval mode, without dropout."
        )
        return 1
    OrtBackend(content, "the wrapped model")  # fail now, rather than when the file is first loaded
    write_file(out, content)
    log.info(
        "wrote %s. The order of its classes is unchecked; "
        "test it with: sleeprt evaluate NIGHTS --model %s",
        out,
        out,
    )
    return 0
