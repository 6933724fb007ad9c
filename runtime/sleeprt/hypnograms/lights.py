"""When the lights went off and on, from a recording's or a scorer's notes."""

import math
import re
from collections.abc import Iterable
from pathlib import Path

from sleeprt.base.text import open_bytes
from sleeprt.sources.files.edf_header import looks_like_edf, read_annotations, read_header

Lights = tuple[float | None, float | None]  # off and on, in seconds from the file's start
_LAMP = r"(?:lights?|licht(?:er|en)?|lumi[eè]res?|lu[cz](?:es|[ei])?)[\s_-]*"
_OFF = re.compile(rf"\b{_LAMP}(?:off|out|aus|uit|[eé]teintes?|apagadas?|spent[ae])(?![^\W_])|^loff$", re.IGNORECASE)
_ON = re.compile(
    rf"\b{_LAMP}(?:on|an|ein|aan|allum[eé]es?|encendidas?|acces[ae]|acesas?)(?![^\W_])|^lon$", re.IGNORECASE
)


def is_of_lights(note: str) -> bool:
    return bool(_OFF.search(note) or _ON.search(note))


def lights_among(notes: Iterable[tuple[float, str]]) -> Lights:
    """The first lights off, and the last lights on if it follows every lights off."""
    timed = [(at_s, text) for at_s, text in notes if len(text) > 2 and math.isfinite(at_s)]
    offs_s, ons_s = ([at_s for at_s, text in timed if pattern.search(text)] for pattern in (_OFF, _ON))
    return min(offs_s, default=None), max((at_s for at_s in ons_s if at_s > max(offs_s, default=0)), default=None)


def lights_in(path: Path) -> Lights:
    """Lights off and on in an EDF+ recording's annotations. For a scoring, see `Hypnogram.lights`."""
    if not path.is_file():
        return None, None
    with open_bytes(path) as file:
        notes = read_annotations(path, read_header(path, quiet=True)) if looks_like_edf(file.read(256)) else ()
    return lights_among((at_s, text) for at_s, _, texts in notes for text in texts)
