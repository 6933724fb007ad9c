"""When the lights went off and on, from a recording's or a scorer's notes."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from sleeprt.base.text import open_bytes
from sleeprt.sources.files.edf_header import looks_like_edf, read_annotations, read_header

Lights = tuple[float | None, float | None]  # off and on, in seconds from the file's start
_LAMP = r"(?:lights?|licht(?:er|en)?|lumi[eè]res?|lu[cz](?:es|[ei])?)[\s_-]*"
# Only a whole annotation counts: "Lights on in the hall" is a note. But tools add a time, a channel
# after @@, or a word of their own.
_BESIDE = r"(?:[\W\d_]|event|marker|mark|time|analysis|[ap]m)*"


def _whole(words: str) -> re.Pattern[str]:
    return re.compile(rf"{_BESIDE}(?:{words}){_BESIDE}(?:(?:@@|\|).*)?", re.IGNORECASE)


_OFF = _whole(rf"{_LAMP}(?:off|out|aus|uit|[eé]teintes?|apagadas?|spent[ae])|loff")
_ON = _whole(rf"{_LAMP}(?:on|an|ein|aan|allum[eé]es?|encendidas?|acces[ae]|acesas?)|lon")
_LONGEST_CHARS = 100


def is_of_lights(note: str) -> bool:
    return len(note) <= _LONGEST_CHARS and bool(_OFF.fullmatch(note) or _ON.fullmatch(note))


def lights_among(notes: Iterable[tuple[float, str]]) -> Lights:
    """The first lights off, and the last lights on if it follows every lights off."""
    timed = [
        (at_s, text)
        for at_s, text in notes
        if len(text) > 2 and math.isfinite(at_s) and is_of_lights(text)
    ]
    offs_s = [at_s for at_s, text in timed if _OFF.fullmatch(text)]
    ons_s = [at_s for at_s, text in timed if _ON.fullmatch(text) and at_s > max(offs_s, default=0)]
    return min(offs_s, default=None), max(ons_s, default=None)


def lights_in(path: Path) -> Lights:
    """Lights off and on in an EDF+ recording's annotations.

    For a scoring, see `Hypnogram.lights`.
    """
    if not path.is_file():
        return None, None
    with open_bytes(path) as file:
        notes = (
            read_annotations(path, read_header(path, quiet=True))
            if looks_like_edf(file.read(256))
            else ()
        )
    return lights_among((at_s, text) for at_s, _, texts in notes for text in texts)
