"""The form that a trigger and a cue share: NAME=SUBJECT,KEY=VALUE,..."""

import math
import re
from collections.abc import Sequence

from sleeprt.base.errors import InputError


class RuleText:
    def __init__(self, what: str, text: str, head: str, keys: Sequence[str], example: str) -> None:
        self._what = what
        self._text = text
        self._example = example
        first, *others = (
            [side.strip() for side in part.partition("=")] for part in str(text).split(",")
        )
        self.name, _, self.subject = first
        if not (self.subject and re.fullmatch(r"\w[\w-]{0,31}", self.name)):
            raise self.wrong(
                f"must begin with {head}, the name being up to 32 letters, digits, _ and -"
            )
        self._values: dict[str, str] = {}
        for key, _, value in others:
            if key.lower() not in keys or key.lower() in self._values:
                raise self.wrong(
                    f"has the unknown or repeated option {key!r}; the options are {', '.join(keys)}"
                )
            self._values[key.lower()] = value

    def wrong(self, cause: str) -> InputError:
        return InputError(
            f"The {self._what} {self._text!r} {cause}. Write it like {self._example}."
        )

    def flag(self, key: str) -> bool:
        if self._values.get(key):
            raise self.wrong(f"takes {key} with no value")
        return key in self._values

    def text(self, key: str) -> str | None:
        if self._values.get(key) == "":
            raise self.wrong(f"takes {key} with a value")
        return self._values.get(key)

    def number(self, key: str, least: float, most: float, wanted: str) -> float | None:
        both = self.pair(key, "", least, most, wanted)
        return both and both[0]

    def count(self, key: str, most: float, wanted: str) -> int | None:
        number = self.number(key, 1, most, wanted)
        if number is not None and not number.is_integer():
            raise self.wrong(f"has {key}={number:g}; give a whole number")
        return None if number is None else int(number)

    def pair(
        self, key: str, mark: str, least: float, most: float, wanted: str
    ) -> tuple[float, float] | None:
        """Two numbers with the `mark` between them, or one that stands for both."""
        if key not in self._values:
            return None
        value = self._values[key]
        texts = value.split(mark, 1) if mark else [value]
        try:
            first, last = float(texts[0]), float(texts[-1])
        except ValueError:
            first = last = math.nan
        is_in_order = mark != ".." or first <= last
        if not (least <= first <= most and least <= last <= most and is_in_order):
            raise self.wrong(f"has {key}={value}; give {wanted}")
        return first, last


def refuse_same_names(what: str, names: Sequence[str]) -> None:
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"Two {what} are named {twice!r}. Give each a name of its own.")
