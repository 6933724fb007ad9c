"""A night's state on disk: an `.npz` file with JSON under `facts`, and no pickle.

Each part names its own fields in `snapshot`. Those keys are the stored format: they stay when attributes are renamed,
and a field that is added later is read with a default.
"""

import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any, Protocol, TypeVar

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.files import replacing
from sleeprt.base.limits import MAX_CHANNELS, MAX_DOCUMENT_BYTES, MAX_STATE_BYTES

State = dict[str, Any]  # JSON's values, arrays and datetimes, at any depth
# What a damaged file can raise, in `read_state` or in a part's `restore`.
DAMAGE = (
    *(ArithmeticError, AttributeError, EOFError, LookupError, MemoryError, OSError, RuntimeError, TypeError),
    *(ValueError, zipfile.BadZipFile, zlib.error),
)
_MOST_ARRAYS = 10_000
T = TypeVar("T")


class Part(Protocol):
    def snapshot(self) -> State: ...

    def restore(self, state: State) -> None:
        """Load a snapshot into a new part that was made with the same arguments."""


def optional(convert: Callable[[Any], T], value: Any) -> T | None:
    return None if value is None else convert(value)


def shaped(values: Any, *shape: int) -> Floats:
    """A stored array, which must have this shape. -1 is any length."""
    array = np.asarray(values, float)
    if not all(wanted in (-1, found) for wanted, found in zip(shape, array.shape, strict=True)):
        raise ValueError(f"an array has shape {array.shape}, not {shape}")
    return array


def write_state(path: Path, facts: State, arrays: Mapping[str, Floats] | None = None, *, packed: bool = False) -> None:
    """`arrays` are stored under their own names, and those inside `facts` under numbers."""
    members: dict[str, Any] = dict(arrays or {})

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            members[key := str(len(members))] = value
            return {"$array": key}
        if isinstance(value, datetime):
            zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)  # zoneinfo, or pytz
            return {"$time": datetime.isoformat(value), "zone": zone}
        return value.item()

    members["facts"] = np.array(json.dumps(facts, default=plain))
    method = zipfile.ZIP_DEFLATED if packed else zipfile.ZIP_STORED
    with replacing(path) as file, zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def read_state(file: IO[bytes]) -> tuple[State, dict[str, Floats]]:
    """Read what `write_state` wrote, in bounded time and memory whatever sizes the file declares."""
    if file.seek(0, 2) > MAX_STATE_BYTES:
        raise ValueError("it is too large")
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if (
            len(members) > _MOST_ARRAYS
            or sum(member.file_size for member in members) > MAX_STATE_BYTES
            or archive.getinfo("facts.npy").file_size > MAX_DOCUMENT_BYTES
            or any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members)
        ):
            raise ValueError("it unpacks to too much")
        arrays = {member.filename.removesuffix(".npy"): _array(archive, member) for member in members}

    def rich(fields: State) -> Any:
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
