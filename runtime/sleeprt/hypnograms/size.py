"""Refuse a scoring that is too large to be one, before time and memory go into it."""

from pathlib import Path

from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_SCORING_BYTES, MAX_SCORING_CELLS, MAX_SCORING_LABELS, MAX_SCORING_ROWS
from sleeprt.base.text import read_text

_FIX = "Give one night's stages, with a row for each epoch or bout."


def read_scoring_text(path: Path) -> str:
    if path.is_file() and path.stat().st_size > MAX_SCORING_BYTES:
        raise InputError(f"{path} is over {MAX_SCORING_BYTES >> 20} MiB, the limit for a hypnogram. {_FIX}")
    text = read_text(path).strip(" \t\n\xa0\ufeff\0\x1a")
    check_cells(path, sum(map(text.count, "<=" if text.startswith("<") else ",;|\t[{")))
    _check(path, text.count("\n"), MAX_SCORING_CELLS, "lines")
    if not text.startswith(("<", "[", "{")):
        _check(path, len(text.split(maxsplit=MAX_SCORING_CELLS)), MAX_SCORING_CELLS, "words")
    return text


def check_rows(name: object, n_rows: int) -> None:
    _check(name, n_rows, MAX_SCORING_ROWS, "rows")


def check_cells(name: object, n_cells: int) -> None:
    _check(name, n_cells, MAX_SCORING_CELLS, "cells")


def check_labels(name: object, n_labels: int) -> None:
    _check(name, n_labels, MAX_SCORING_LABELS, "different labels")


def _check(name: object, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise InputError(f"{name} has over {limit:,} {things}, the limit for a hypnogram. {_FIX}")
