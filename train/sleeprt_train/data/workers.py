"""Processes that share the work of preparing nights."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context, parent_process
from typing import TypeVar

from sleeprt.cli import log_to_stderr

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_processes(
    work: Callable[[_Task], _Result], tasks: Sequence[_Task], n_processes: int
) -> Iterator[_Result]:
    """In order. With more than one process, the work and the tasks must pickle."""
    if n_processes <= 1:
        yield from map(work, tasks)
        return
    pool = ProcessPoolExecutor(n_processes, get_context("spawn"), initializer=_start_worker)
    try:
        yield from pool.map(work, tasks)
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    log_to_stderr()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A pool's worker would otherwise outlive a parent that was killed."""
    if parent := parent_process():
        parent.join()
        os._exit(1)
