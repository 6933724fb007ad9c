"""Build a library on this computer, compare it with the runtime, and measure its size."""

import json
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import sleeprt
from sleeprt.base import Floats, InputError
from sleeprt.conditioning import CORTEX_M4F, is_lost, source_of_inputs
from sleeprt.staging import first_answers


@dataclass(frozen=True)
class Agreement:
    epochs: int  # that the library or the runtime staged
    share: float
    largest_difference: float  # in any probability


@dataclass(frozen=True)
class Size:
    flash_bytes: int  # without libm
    state_bytes: int
    processor: str


def host_compiler() -> list[str] | None:
    if named := shlex.split(os.environ.get("CC", "")):
        if not shutil.which(named[0]):
            raise InputError(
                f"CC names {named[0]}, which is not installed. Correct it or unset it."
            )
        return named
    return next(([name] for name in ("cc", "gcc", "clang") if shutil.which(name)), None)


def _run(command: Sequence[object], folder: Path, given: bytes = b"") -> str:
    done = subprocess.run(
        [*map(str, command)], cwd=folder, input=given, capture_output=True, check=False
    )
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip()[-600:] or f"exit code {done.returncode}"
        raise OSError(
            f"{command[0]} failed, so nothing was written. Set CC to another compiler. "
            f"It said: {said}"
        )
    return done.stdout.decode()


def _library(folder: Path) -> list[Path]:
    return sorted(folder.resolve().glob("sleeprt*.c"))


def host_lines(
    folder: Path, compiler: Sequence[str], nights: Sequence[Floats], level: str = "-O2"
) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as built:
        program = Path(built, "stage")
        _run(
            [
                *compiler,
                "-std=c99",
                level,
                "-I.",
                "extras/stage.c",
                *_library(folder),
                "-lm",
                "-o",
                program,
            ],
            folder,
        )
        return [
            json.loads(line)
            for night in nights
            for line in _run([program], folder, night.tobytes()).splitlines()
        ]


def runtime_answers(
    model: sleeprt.Model, role: str, night: Floats, rate_hz: float
) -> list[sleeprt.Epoch]:
    if role == "heart":
        return first_answers(model, source_of_inputs(night), {})
    stager = sleeprt.Stager(
        model, channels=[role], roles={role: role}, rate_hz=rate_hz, lookahead=0, rem_rule="off"
    )
    arrived = np.flatnonzero(~is_lost(night))
    ends = np.union1d(arrived, [0, len(night) - 1])  # so that both count the same epochs
    return stager.push(night[ends], ends / rate_hz) + stager.flush()


def agreement(expected: Sequence[sleeprt.Epoch], lines: Sequence[dict[str, Any]]) -> Agreement:
    pairs = list(zip(expected, lines, strict=True))
    same = [line["stage"] == epoch.stage for epoch, line in pairs if epoch.stage or line["stage"]]
    differences = [
        abs(value - line["probabilities"][stage])
        for epoch, line in pairs
        if line["stage"]
        for stage, value in (epoch.probabilities or {}).items()
    ]
    return Agreement(len(same), sum(same) / max(len(same), 1), max(differences, default=0))


def size_of(folder: Path, compiler: Sequence[str]) -> Size | None:
    """For a Cortex-M4F where its compiler is installed. None if the `size` tool is missing."""
    for_arm = bool(shutil.which(CORTEX_M4F[0]))
    reader, build = (
        ("arm-none-eabi-size", CORTEX_M4F) if for_arm else ("size", (*compiler, "-std=c99", "-O2"))
    )
    if not shutil.which(reader):
        return None
    with tempfile.TemporaryDirectory() as name:
        built = Path(name)
        (built / "state.c").write_text(
            '#include "sleeprt.h"\nsleeprt_state state = {.epoch = 1};\n'
        )
        _run([*build, "-c", f"-I{folder.resolve()}", "state.c", *_library(folder)], built)
        rows = [row.split() for row in _run([reader, *built.glob("*.o")], built).splitlines()[1:]]
    code, data = (sum(int(row[column]) for row in rows) for column in (0, 1))
    return Size(code, data, "a Cortex-M4F" if for_arm else "this computer")
