"""Build a bare-metal image around a library, and run it under QEMU."""

import json
import shutil
import struct
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from sleeprt.base import Floats, InputError, parse_json
from sleeprt.conditioning import CORTEX_M4F, LIBRARY_FILE, LIBRARY_FORMAT
from sleeprt.sleep import EPOCH_S, STAGES, Card, Epoch, check_format

_HERE = Path(__file__).parent
# With -icount shift=0 an instruction takes one nanosecond of the board's time.
_QEMU = ("qemu-system-arm", "-M", "mps2-an386", "-icount", "shift=0")
_BARE = ("-nodefaults", "-display", "none", "-nic", "none", "-semihosting")
_INSTRUCTIONS_PER_TICK = 40  # its timer runs at 25 MHz
_REPORT = struct.Struct("<Ii5f12s100sIII")  # `report` in board.c
_TOOLS = (CORTEX_M4F[0], "arm-none-eabi-size", _QEMU[0])


@dataclass(frozen=True)
class Library:
    folder: Path
    card: Card
    rate_hz: float


@dataclass(frozen=True)
class Image:
    path: Path
    flash_bytes: int
    static_bytes: int


@dataclass(frozen=True)
class Report:
    epoch: Epoch
    instructions: int  # in the library, since the epoch before
    step_instructions: int  # of the longest call among them
    stack_bytes: int  # the most so far


def missing_tools() -> str:
    """A message that names a missing tool and how to install it; empty if none is missing."""
    missing = [tool for tool in _TOOLS if not shutil.which(tool)]
    fix = (
        "On Debian or Ubuntu: apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi "
        "qemu-system-arm"
    )
    return f"{missing[0]} is not installed. {fix}" if missing else ""


def open_library(folder: Path) -> Library:
    try:
        about = parse_json((folder / LIBRARY_FILE).read_text(encoding="utf-8-sig"))
        check_format(about["format"], LIBRARY_FORMAT, str(folder))
        return Library(
            folder, Card.from_json(json.dumps(about["card"]), str(folder)), float(about["rate_hz"])
        )
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{folder} has no readable {LIBRARY_FILE}. "
            "Give the folder that `sleeprt export --target c` wrote."
        ) from error


def build_image(library: Library, folder: Path, flags: Sequence[str] = ()) -> Image:
    """With `-DWITH_TRIGGER` among the flags, the image also runs a trigger."""
    if missing := missing_tools():
        raise InputError(missing)
    path, sources = (
        folder / "image.elf",
        [_HERE / "board.c", *sorted(library.folder.glob("sleeprt*.c"))],
    )
    linking = [
        "-nostartfiles",
        "--specs=nano.specs",
        "-Wl,--gc-sections",
        "-T",
        _HERE / "board.ld",
        "-lm",
    ]
    command = [
        *CORTEX_M4F,
        *flags,
        "-ffunction-sections",
        "-fdata-sections",
        "-I",
        library.folder,
        *sources,
        *linking,
    ]
    built = subprocess.run(
        [*map(str, command), "-o", path], capture_output=True, text=True, check=False
    )
    if "overflowed" in built.stderr:
        raise InputError(
            f"{library.folder} does not fit an nRF52840's 1 MB of flash and 256 kB of RAM. "
            "Export a smaller model, or for a lower rate."
        )
    if built.returncode:
        raise InputError(
            f"{library.folder} does not compile. Export it again. "
            f"The compiler said: {built.stderr[-600:]}"
        )
    code, data, zeroed = map(
        int, subprocess.check_output([_TOOLS[1], path]).splitlines()[1].split()[:3]
    )
    return Image(path, code + data, data + zeroed)


def run_image(image: Image, samples: Floats) -> Iterator[Report]:
    (image.path.parent / "samples.f32").write_bytes(samples.tobytes())
    command = [*_QEMU, *_BARE, "-kernel", image.path.name]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=image.path.parent, **pipes) as qemu:  # type: ignore[call-overload]
        try:
            while len(record := qemu.stdout.read(_REPORT.size)) == _REPORT.size:
                yield _report(record)
            if qemu.wait():
                raise OSError(
                    "The image crashed under QEMU. "
                    f"{qemu.stderr.read().decode(errors='replace')[-300:]}"
                )
        finally:
            qemu.kill()


def _report(record: bytes) -> Report:
    index, stage, *probabilities, quality, reason, ticks, longest, stack_bytes = _REPORT.unpack(
        record
    )
    quality, reason = (text.rstrip(b"\0").decode() for text in (quality, reason))
    shares = {name: round(value, 6) for name, value in zip(STAGES, probabilities, strict=True)}
    name = STAGES[stage] if stage >= 0 else None
    epoch = Epoch(
        index,
        index * EPOCH_S,
        None,
        name,
        shares if name else None,
        True,
        quality,
        reason=reason or None,
    )
    return Report(
        epoch, ticks * _INSTRUCTIONS_PER_TICK, longest * _INSTRUCTIONS_PER_TICK, stack_bytes
    )
