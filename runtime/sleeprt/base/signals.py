"""Turn the OS signals that end or suspend a process into flags, so that triggers can be turned off
first.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_STOPS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")


@dataclass
class Requests:
    stop: bool = False
    suspend: bool = False  # Ctrl-Z


@contextmanager
def requests_by_signal(*, with_suspend: bool) -> Iterator[Requests]:
    """A second Ctrl-C or SIGTERM interrupts at once.

    SIGHUP often comes twice, so never does; `nohup` is respected.
    """
    requests = Requests()

    def note(number: int, _: object) -> None:
        if requests.stop and number in (signal.SIGINT, signal.SIGTERM):
            raise KeyboardInterrupt
        setattr(requests, "stop" if signal.Signals(number).name in _STOPS else "suspend", True)

    names = (
        (*_STOPS, *["SIGTSTP"] * with_suspend)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    heeded = [
        n
        for n in numbers
        if n in (signal.SIGINT, signal.SIGTERM) or signal.getsignal(n) != signal.SIG_IGN
    ]
    before = {number: signal.signal(number, note) for number in heeded}
    try:
        yield requests
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
