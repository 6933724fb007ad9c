"""Marks, as they come from the page's thread and the marker stream's."""

import queue
import re
from collections.abc import Callable, Iterable

from sleeprt.base.limits import MAX_NOTE_CHARS
from sleeprt.sleep.results import Mark


class MarkInbox:
    def __init__(self, now_s: Callable[[], float]) -> None:
        self._now_s = now_s
        self._marks: queue.SimpleQueue[Mark] = queue.SimpleQueue()

    def add(self, kind: str, text: str, by: str = "page") -> None:
        self._marks.put(Mark(kind, round(self._now_s(), 3), text[:MAX_NOTE_CHARS], by))

    def add_marker(self, text: str) -> None:
        """Only a whole marker is a command. "Lights off in the hall" is a note."""
        words = re.sub(r"[\s_-]+", " ", text[:MAX_NOTE_CHARS]).strip().lower()
        if command := re.fullmatch(r"lights? ?(off|out|on)|(pause|resume)(?: cues)?", words):
            self.add(
                command[2] or ("lights_on" if command[1] == "on" else "lights_off"), "", "marker"
            )
        else:
            self.add("note", text, "marker")

    def take(self) -> list[Mark]:
        return [self._marks.get() for _ in range(self._marks.qsize())]


def is_paused(marks: Iterable[Mark], was_paused: bool) -> bool:
    switches = [mark.kind == "pause" for mark in marks if mark.kind in ("pause", "resume")]
    return switches[-1] if switches else was_paused
