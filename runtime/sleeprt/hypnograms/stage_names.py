"""Stages that are numbers, or a lab's own names: legends, and `--coding`."""

import re
from collections.abc import Iterable, Mapping

from sleeprt.base.errors import InputError
from sleeprt.hypnograms.words import stage_named
from sleeprt.sleep.stages import N1, N2, N3, REM, UNSCORED, W
from sleeprt.tables.numbers import number
from sleeprt.tables.titles import plain

Coding = Mapping[int | str, int]

CODINGS: dict[str, Coding] = {
    "aasm": {0: W, 1: N1, 2: N2, 3: N3, 4: REM},
    "rk": {0: W, 1: N1, 2: N2, 3: N3, 4: N3, 5: REM},
    "ucddb": {0: W, 1: REM, 2: N1, 3: N2, 4: N3, 5: N3},
}
_CODING_HELP = (
    "aasm (0 W, 1-3 N1-N3, 4 REM), rk (0 W, 1-4 S1-S4, 5 REM), ucddb (0 W, 1 REM, 2-5 S1-S4), "
    "or your own, such as 0=W,1=N1,2=N2,3=N3,5=REM"
)
_WORD = r"[\w?][\w?/+-]{0,30}"
_CODE_THEN_NAME = re.compile(
    rf"(?<!\d)(-?\d{{1,9}}) ?[:=] ?({_WORD}(?: (?!-?\d+ ?[:=])\(?{_WORD}\)?){{0,4}})"
)
_NAME_THEN_CODE = re.compile(rf"(?<!\w)((?:{_WORD} ){{0,3}}{_WORD}) ?[:=\t] ?(-?\d{{1,9}})\b")


def parse_coding(text: str | None) -> Coding | None:
    if text is None or text.lower() in CODINGS:
        return CODINGS[text.lower()] if text else None
    coding = dict(find_legend([text]) or {})
    for label, _, name in (
        part.rpartition("=") for part in text.split(",") if part.count("=") == 1
    ):
        if (stage := stage_named(name)) is not None:
            coding[plain(label) if (code := code_of(label.strip())) is None else code] = stage
    if not coding or len(coding) != text.count("="):
        raise InputError(f"--coding cannot read {text!r}. Give {_CODING_HELP}.")
    return coding


def find_legend(lines: Iterable[str]) -> Coding | None:
    """Pairs such as `0: Wake` or `REM = 5` in a file's comments or description."""
    text = re.sub(" +", " ", re.sub(r"(?<=[:=])\t+", " ", "\n".join(lines)))
    forward: dict[int | str, int] = {}
    backward: dict[int | str, int] = {}
    # Other words may follow or precede a name, so the longest phrase that is one counts.
    for code, phrase in _CODE_THEN_NAME.findall(text):
        words = phrase.split()
        forward |= _first_named(code, (words[:count] for count in range(len(words), 0, -1)))
    for phrase, code in _NAME_THEN_CODE.findall(text):
        words = phrase.split()
        backward |= _first_named(code, (words[skipped:] for skipped in range(len(words))))
    best = max(forward, backward, key=len)
    return best if len(best) > 1 else None


def _first_named(code: str, phrases: Iterable[list[str]]) -> dict[int | str, int]:
    return next(
        (
            {int(code): stage}
            for words in phrases
            if (stage := stage_named(" ".join(words))) is not None
        ),
        {},
    )


def code_of(label: str) -> int | None:
    value = number(label)
    return int(value) if value is not None and value.is_integer() else None


def stage_of_name(label: str, coding: Coding | None) -> int | None:
    """The user's own names come first. An empty cell is an unscored epoch."""
    if coding and (name := plain(label)) in coding:
        return coding[name]
    return UNSCORED if label in ("", "-") else stage_named(label)


def decode(code: int, coding: Coding | None, where: str) -> int:
    if coding is None:
        raise InputError(
            f"{where} numbers its stages with no legend, and conventions differ. "
            f"Add --coding {_CODING_HELP}."
        )
    if (
        code in coding or not 0 <= code <= 5
    ):  # beyond 0 to 5, every tool means movement, artefact or unscored
        return coding.get(code, UNSCORED)
    raise InputError(
        f"{where} has the code {code}, which the coding lacks. Give --coding {_CODING_HELP}."
    )
