"""Tables of names, such as manifests and allocations."""

from collections.abc import Collection, Mapping
from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.tables.table import read_table
from sleeprt.tables.titles import key_of


def read_records(
    path: Path, needed: Collection[str], aliases: Mapping[str, str] | None = None
) -> dict[int, dict[str, str]]:
    """Each row's cells by the keys of their titles, under its line number.

    It is empty unless some row has all the `needed` titles. `aliases` maps other keys to those.
    """

    def keys_of(titles: list[str]) -> list[str]:
        return [(aliases or {}).get(key, key) for key in map(key_of, titles)]

    table = read_table(path, is_titles=lambda row: set(needed) <= set(keys_of(row)))
    keys = keys_of(table.header.titles)
    for row in table.rows:
        if len(row.cells) > len(keys):
            raise InputError(
                f"{path}, line {row.line}, has more cells than there are titles. "
                "Put quotes around a cell that holds a comma."
            )
    return {row.line: dict(zip(keys, row.cells, strict=False)) for row in table.rows}
