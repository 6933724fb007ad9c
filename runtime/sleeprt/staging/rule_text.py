"""The form that a trigger and a cue share: NAME=SUBJECT,KEY=VALUE,..."""

import math
import re
from collections.abc import Sequence

from sleeprt.base.errors import InputError


class RuleText:
    def __init__(self, what: str, text: str, head: str, keys: Sequence[str], example: str) -> None:
        self._what, self._text, self._example = what, text, example
        first, *others = ([side.strip() for side in part.partition("=")] for part in str(text).split(","))
        self.name, _, self.subject = first
        if not (self.subject and re.fullmatch(r"\w[\w-]{0,31}", self.name)):
            raise self.wrong(f"must begin with {head}, the name being up to 32 letters, digits, _ and -")
        self.values: dict[str, str] = {}
        for key, _, value in others:
            if key.lower() not in keys or key.lower() in self.values:
                raise self.wrong(f"has the unknown or repeated option {key!r}; the options are {', '.join(keys)}")
            self.values[key.lower()] = value

    def wrong(self, cause: str) -> InputError:
        return InputError(f"The {self._what} {self._text!r} {cause}. Write it like {self._example}.")

    def number(self, key: str, least: float, most: float, wanted: str) -> float | None:
        if key not in self.values:
            return None
        try:
            number = float(self.values[key])
        except ValueError:
            number = math.nan
        if not least <= number <= most:
            raise self.wrong(f"has {key}={self.values[key]}; give {wanted}")
        return number


def refuse_same_names(what: str, names: Sequence[str]) -> None:
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"Two {what} are named {twice!r}. Give each a name of its own.")
