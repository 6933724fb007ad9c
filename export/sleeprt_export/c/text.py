"""Values as C."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_VALUES_A_LINE = 20
_LARGEST = 1e30  # stands for infinity, which -ffast-math does not have


def c_value(value: Any) -> str:
    """A string is passed through as C source."""
    if isinstance(value, float):
        return f"{np.float32(np.clip(value, -_LARGEST, _LARGEST) if abs(value) > 1e-37 else 0)!s}f"
    return (
        f"{{{', '.join(map(c_value, value))}}}" if isinstance(value, list | tuple) else str(value)
    )


def c_values(values: Sequence[Any]) -> str:
    """What goes between an array's braces."""
    n_a_line = 1 if isinstance(values[0], list | tuple) and len(values[0]) > 2 else _VALUES_A_LINE
    lines = [
        ", ".join(map(c_value, values[at : at + n_a_line]))
        for at in range(0, len(values), n_a_line)
    ]
    return lines[0] if len(lines) == 1 else "\n" + "".join(f"    {line},\n" for line in lines)


def c_string(text: str) -> str:
    return json.dumps(text).replace("??", "?\\?")


def c_defines(values: Mapping[str, Any], prefix: str = "") -> str:
    texts = {name: c_value(value) for name, value in values.items()}
    return "\n".join(
        f"#define {prefix}{name} {f'({text})' if text[0] == '-' else text}"
        for name, text in texts.items()
    )
