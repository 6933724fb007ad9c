"""Read users' TOML within limits: tomllib takes minutes over one long dotted key, and recurses on
deep nesting.
"""

import re
import sys
from itertools import accumulate
from pathlib import Path
from typing import Any

from sleeprt.base.errors import InputError
from sleeprt.base.text import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_TOML_CHARS = 256_000
MAX_TOML_DEPTH = 16  # of brackets, and of the parts of a dotted key

# The closing quotes are optional, so that an unclosed string is scanned only once.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)'
    r"|'''.*?(?:'{3,5}|\Z)"
    r'|"(?:\\.|[^"\\\n])*"?'
    r"|'[^'\n]*'?"
    r"|#[^\n]*",
    re.DOTALL,
)


class NotToml(InputError):
    """A syntax error, as opposed to a file over the limits."""


def read_toml(path: Path) -> dict[str, Any]:
    """At most 256,000 characters, with brackets and dotted keys at most 16 deep."""
    return parse_toml(read_text(path), str(path))


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    if len(text) > MAX_TOML_CHARS:
        raise InputError(
            f"{origin} is over {MAX_TOML_CHARS:,} characters. Check that it is the right file."
        )
    bare = _STRING_OR_COMMENT.sub("", text)
    nesting = accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    key_parts = (piece.count(".") + 1 for piece in re.split(r"[\n=,]", bare))
    if (depth := max([*nesting, *key_parts])) > MAX_TOML_DEPTH:
        raise InputError(
            f"{origin} nests its brackets or dotted keys {depth:,} deep; "
            f"the limit is {MAX_TOML_DEPTH}. Flatten it."
        )
    try:
        table: dict[str, Any] = tomllib.loads(text)
    except ValueError as error:  # also a number of thousands of digits
        raise NotToml(f"{origin} is not valid TOML: {error}. Correct that line.") from error
    return table
