"""Progress on stderr: a bar on a terminal, and a line now and then elsewhere."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

log = logging.getLogger(__name__)

_Item = TypeVar("_Item")
_FIRST_LINE_S, _LINE_EVERY_S = 10.0, 30.0


@contextmanager
def progress_bar(
    title: str, total: int, *, shown: bool = True
) -> Iterator[Callable[[int, str], None]]:
    """Gives a function to call with the count done and a note."""
    if shown and sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
        )
        with progress.Progress(
            *columns, console=Console(stderr=True), redirect_stdout=False
        ) as bar:
            task = bar.add_task(title, total=total)
            yield lambda done, note: bar.update(task, completed=done, description=f"{title} {note}")
        return
    due_s = time.monotonic() + _FIRST_LINE_S

    def say(done: int, note: str) -> None:
        nonlocal due_s
        if shown and time.monotonic() > due_s:
            due_s = time.monotonic() + _LINE_EVERY_S
            log.info("%s: %d of %d %s", title, done, total, note)

    yield say


def tracked(items: Sequence[_Item], title: str, *, shown: bool = True) -> Iterator[_Item]:
    with progress_bar(title, len(items), shown=shown and bool(items)) as show:
        for done, item in enumerate(items, start=1):
            yield item
            show(done, "")
