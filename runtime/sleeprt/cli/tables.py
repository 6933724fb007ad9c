"""Plain tables and JSON on stdout."""

import json
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import click

from sleeprt.base.errors import printable


def cell(value: object) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.3f}"
    return " ".join(printable(str(value)).split())


def print_table(rows: Iterable[Sequence[object]], notes: Iterable[str] = ()) -> None:
    """The first column is set left and the others right."""
    texts = [[cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    for first, *rest in texts:
        click.echo("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip())
    for note in notes:
        click.echo(textwrap.fill(cell(note), 79, break_long_words=False, break_on_hyphens=False))
    click.echo()


def to_json(content: Any) -> str:
    """JSON has no NaN, so a figure that is undefined is null."""
    return json.dumps(json.loads(json.dumps(content), parse_constant=lambda _: None), indent=1)
