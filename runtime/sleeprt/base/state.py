"""The one way to hold state.

Each part of a night keeps all that it remembers in a dataclass, and is made from that. So one
function copies any state, and one saves it: as an `.npz` file with JSON under `facts`, and no
pickle. The names of a state's fields are its stored format, and a new field needs a default.

An array in a state is replaced, and never changed in place, unless its class says otherwise.
"""

import copy
import json
import zipfile
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from datetime import datetime
from enum import Enum
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.files import replacing
from sleeprt.base.limits import MAX_CHANNELS, MAX_DOCUMENT_BYTES, MAX_STATE_BYTES

Facts = dict[str, Any]  # JSON's values, arrays and datetimes, at any depth
# What a damaged file can raise, in `read_state`, in `restored` or as a part is made.
DAMAGE = (
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
    zipfile.BadZipFile,
    zlib.error,
)
_MOST_ARRAYS = 10_000
_State = TypeVar("_State")


def no_samples() -> Floats:
    return np.zeros(0)


def copied(state: _State) -> _State:
    """A state that can go on without changing this one. The two share their arrays."""
    if isinstance(state, list):
        if state and (isinstance(state[0], list | dict) or is_dataclass(state[0])):
            return [copied(each) for each in state]  # type: ignore[return-value]
        return copy.copy(state)
    if isinstance(state, dict):
        return {key: copied(each) for key, each in state.items()}  # type: ignore[return-value]
    if is_dataclass(state):
        twin = copy.copy(state)
        vars(twin).update(copied(vars(state)))
        return twin
    return state


def restored(kind: type[_State], facts: Mapping[str, Any]) -> _State:
    """The state that was saved as these facts. Raises ValueError if they do not fit its fields."""
    import msgspec

    def as_array(_: type, value: object) -> object:
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "fi":
            raise TypeError("expected an array of numbers")
        return value

    try:
        return msgspec.convert(facts, kind, dec_hook=as_array)
    except msgspec.ValidationError as error:
        raise ValueError(str(error)) from error


def check_shape(array: np.ndarray[Any, Any], *shape: int) -> None:
    """For a state that may come from a damaged file. -1 is any length."""
    sizes = zip(shape, array.shape, strict=True)
    if not all(wanted in (-1, found) for wanted, found in sizes):
        raise ValueError(f"an array has shape {array.shape}, not {shape}")


def write_state(path: Path, facts: Facts, *, packed: bool = False) -> None:
    """`facts` may hold states. Each array becomes a member of the file, under a number."""
    members: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            key = str(len(members))
            members[key] = value
            return {"$array": key}
        if isinstance(value, datetime):
            zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
            return {"$time": datetime.isoformat(value), "zone": zone}  # zoneinfo's name, or pytz's
        if isinstance(value, Enum):
            return value.name
        return vars(value) if is_dataclass(value) else value.item()

    members["facts"] = np.array(json.dumps(facts, default=plain))
    method = zipfile.ZIP_DEFLATED if packed else zipfile.ZIP_STORED
    with replacing(path) as file, zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def read_state(file: IO[bytes]) -> tuple[Facts, dict[str, Floats]]:
    """The facts, and any arrays that they do not name.

    Bounded, whatever sizes the file declares.
    """
    if file.seek(0, 2) > MAX_STATE_BYTES:
        raise ValueError("it is too large")
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        methods = {member.compress_type for member in members}
        if (
            len(members) > _MOST_ARRAYS
            or sum(member.file_size for member in members) > MAX_STATE_BYTES
            or archive.getinfo("facts.npy").file_size > MAX_DOCUMENT_BYTES
            or not methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}
        ):
            raise ValueError("it unpacks to too much")
        arrays = {each.filename.removesuffix(".npy"): _array(archive, each) for each in members}

    def rich(fields: Facts) -> Any:
        if "$time" in fields:
            return _in_zone(datetime.fromisoformat(fields["$time"]), fields["zone"])
        return arrays.pop(fields["$array"]) if "$array" in fields else fields

    return json.loads(arrays.pop("facts").item(), object_hook=rich), arrays


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    """NumPy's own reader would allocate whatever the header asks for."""
    with archive.open(member) as file:
        np.lib.format.read_magic(file)
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
        values = np.frombuffer(file.read(member.file_size), dtype)
    if dtype.kind not in "bfiU" or max(shape, default=0) > max(len(values), MAX_CHANNELS):
        raise ValueError("it holds no plain array")
    return values.reshape(shape, order="F" if by_column else "C").copy()


def _in_zone(moment: datetime, zone: str | None) -> datetime:
    """A zone that this machine does not know leaves the moment with its offset."""
    from zoneinfo import ZoneInfo

    with suppress(LookupError, OSError, ValueError):
        return moment.astimezone(ZoneInfo(zone)) if zone else moment
    return moment
