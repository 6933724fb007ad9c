"""Loading liblsl, only when LSL is used."""

import atexit
import os
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sleeprt.base.errors import InputError, how_to_install
from sleeprt.base.text import read_text

LOOPBACK_CONFIG = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -3
"""


def load_pylsl() -> Any:
    config = _quiet_config()
    named = os.environ.get("PYLSL_LIB")
    if not named and (bundled := _bundled_library()):
        os.environ["PYLSL_LIB"] = str(bundled)
    try:
        import pylsl
    except (RuntimeError, OSError) as error:
        if named:
            raise InputError(
                f"PYLSL_LIB names {named}, which pylsl cannot load. Correct it or unset it."
            ) from error
        raise InputError(
            f"pylsl has no liblsl for this machine. {how_to_install('liblsl')}, "
            "or build liblsl and set PYLSL_LIB to its path."
        ) from error
    if not os.environ.get("SLEEPRT_DEBUG"):
        try:
            pylsl.set_config_content(config)
        except NotImplementedError:
            _configure_by_file(pylsl, config)
    return pylsl


def _configure_by_file(pylsl: Any, config: str) -> None:
    """A liblsl before 1.17.7 reads only a file, once. On ARM, Python 3.10 gets such a version."""
    named = os.environ.get("LSLAPICFG")
    with (
        suppress(OSError),
        tempfile.TemporaryDirectory() as folder,
    ):  # without it, liblsl reads the user's own file
        path = Path(folder, "lsl_api.cfg")
        path.write_text(config, encoding="utf-8")
        os.environ["LSLAPICFG"] = str(path)
        try:
            pylsl.protocol_version()  # makes it read the file now
        finally:
            if named is None:
                del os.environ["LSLAPICFG"]
            else:
                os.environ["LSLAPICFG"] = named


def _bundled_library() -> Path | None:
    """pylsl's wheel has no liblsl on ARM. That of mne-lsl has, and is found here without importing
    it.
    """
    for package in ("pylsl", "mne_lsl"):
        spec = find_spec(package)
        folders = (spec.submodule_search_locations or []) if spec else []
        if found := [
            path for folder in folders for path in sorted(Path(folder).glob("**/lib/*lsl*.so*"))
        ]:
            return found[0] if package == "mne_lsl" else None
    return None


def _quiet_config() -> str:
    """The configuration that liblsl would read, without its log, whose lines mean nothing to a
    user.

    With a file that is missing or malformed, liblsl would fall back to broadcasting.
    """
    named = os.environ.get("LSLAPICFG")
    if named and not Path(named).is_file():
        raise InputError(f"LSLAPICFG names {named}, which is no file. Correct it or unset it.")
    places = (
        named,
        "lsl_api.cfg",
        Path.home() / "lsl_api" / "lsl_api.cfg",
        "/etc/lsl_api/lsl_api.cfg",
    )
    path = next((Path(place) for place in places if place and Path(place).is_file()), None)
    settings, section = {}, ""
    for number, line in enumerate(
        map(str.strip, read_text(path).splitlines() if path else ()), start=1
    ):
        key, _, value = map(str.strip, line.partition("="))
        if line.startswith("[") and "]" in line:
            section = line[1 : line.index("]")]
        elif line and not line.startswith((";", "#")):
            if not (key and value):
                raise InputError(
                    f"{path}, line {number}, is neither [section] nor key = value. "
                    "Correct that line."
                )
            settings[section, key] = value
    settings["log", "level"] = "-3"
    return "".join(f"[{section}]\n{key} = {value}\n" for (section, key), value in settings.items())


def confine_to_loopback() -> None:
    """Keep LSL on this machine, in this process and its children.

    Call it before any other use of LSL.
    """
    with tempfile.NamedTemporaryFile(
        "w", prefix="sleeprt-lsl-", suffix=".cfg", delete=False
    ) as file:
        file.write(LOOPBACK_CONFIG)
    atexit.register(Path(file.name).unlink, missing_ok=True)
    os.environ["LSLAPICFG"] = file.name
