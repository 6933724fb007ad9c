"""Nights are conditioned once, by the runtime's own code, into files that batches read
from disk.
"""

import hashlib
import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sleeprt.analysis import without_far_wake
from sleeprt.base import Floats, InputError, Ints, progress_bar, replacing
from sleeprt.conditioning import condition_source
from sleeprt.sleep import UNSCORED, Conditioning, NightClock, W
from sleeprt_train.data.night import Night
from sleeprt_train.data.workers import in_processes

log = logging.getLogger(__name__)

CACHE_VERSION = 8  # raise it when conditioning or a generated source changes
_NIGHTS_WORTH_A_PROCESS = 3


@dataclass(frozen=True)
class CachedNight:
    night: Night
    path: Path  # one record an epoch: signal, present, stage and maybe beats
    stages: Ints

    def epochs(self, start: int, stop: int) -> NDArray[Any]:
        # Nothing is kept in memory, so that it does not grow with the cohort.
        record, first_byte = self._layout
        count = max(0, min(stop, len(self.stages)) - start)
        return np.fromfile(self.path, record, count, offset=first_byte + start * record.itemsize)

    @cached_property
    def elapsed(self) -> Ints:
        """What the runtime's clock would read at each epoch, if the model gave the
        scorer's stages.
        """
        clock, readings = NightClock(), []
        for stage in self.stages.tolist():
            readings.append(clock.n_counted)
            clock.add(has_signal=stage != UNSCORED, is_asleep=stage > W)
        return np.array(readings, np.int16)

    @cached_property
    def _layout(self) -> tuple[np.dtype[Any], int]:
        mapped = np.load(self.path, mmap_mode="r")
        return mapped.dtype, mapped.offset


def cache_nights(
    nights: Sequence[Night],
    conditioning: Conditioning,
    folder: Path,
    most_processes: int = 1,
    *,
    shown: bool = False,
) -> list[CachedNight]:
    """A night that cannot be read is reported and left out."""
    folder.mkdir(parents=True, exist_ok=True)
    keys = (
        f"{CACHE_VERSION} {conditioning} {night.cohort} {night.name} {night.identity}"
        for night in nights
    )
    paths = [folder / f"{hashlib.sha256(os.fsencode(key)).hexdigest()[:24]}.npy" for key in keys]
    missing = [
        (night, path) for night, path in zip(nights, paths, strict=True) if not path.exists()
    ]
    n_processes = max(1, min(most_processes, len(missing) // _NIGHTS_WORTH_A_PROCESS))
    if shown and missing:
        log.info("conditioning %d nights on %d core(s), into %s", len(missing), n_processes, folder)
    with progress_bar("conditioning nights", len(missing), shown=shown and bool(missing)) as show:
        for done, failure in enumerate(
            in_processes(partial(_fill, conditioning), missing, n_processes)
        ):
            if failure:
                log.warning("skipping %s: %s", missing[done][0].name, failure)
            show(done + 1, "")
    cached = []
    for night, path in zip(nights, paths, strict=True):
        if path.exists():
            if (doubt_path := path.with_suffix(".txt")).exists():
                log.warning("%s", os.fsdecode(doubt_path.read_bytes()))
            cached.append(CachedNight(night, path, np.array(np.load(path, mmap_mode="r")["stage"])))
    return cached


def _fill(conditioning: Conditioning, task: tuple[Night, Path]) -> str:
    """Gives the reason if the night cannot be used."""
    night, path = task
    try:
        table, doubt = _condition(night, conditioning)
    except InputError as error:
        return str(error)
    if doubt:  # kept, so that every run repeats the warning, and not only the first
        path.with_suffix(".txt").write_bytes(os.fsencode(doubt))
    _write(path, table)
    return ""


def _write(path: Path, table: NDArray[Any]) -> None:
    with replacing(path, sync=False) as file:
        np.save(file, table)


def _condition(night: Night, conditioning: Conditioning) -> tuple[NDArray[Any], str | None]:
    scored = night.read()
    n_roles = len(conditioning.roles)
    precision = "f4" if conditioning.scale == "none" else "f2"  # unscaled signal can be of any size
    fields = [
        ("signal", precision, (n_roles, conditioning.epoch_samples)),
        ("present", "?", (n_roles,)),
        ("stage", "i1", ()),
    ]
    if scored.beats is not None:
        fields.append(("beats", "f4", scored.beats.shape[1:]))
    table = np.zeros(len(scored.stages), fields)
    try:
        frames, n_epochs = condition_source(scored.source, conditioning, scored.roles), 0
        for row, frame in zip(table, frames, strict=False):
            row["signal"], row["present"] = frame.signal, frame.present
            n_epochs += 1
        # Counted, since the duration in a header leaves out gaps.
        doubt = (
            scored.doubt_about_length(n_epochs + sum(1 for _ in frames))
            if scored.doubt_about_length
            else None
        )
    finally:
        scored.source.close()
    table["stage"] = np.where(table["present"].any(axis=1), scored.stages, UNSCORED)
    if scored.beats is not None:
        table["beats"] = scored.beats
    if not (table["stage"] >= 0).any():
        raise InputError(
            "no epoch is both scored and usable. Check that the hypnogram belongs to the recording."
        )
    return table, doubt


def trim_wake(cached: CachedNight, keep_minutes: float) -> CachedNight:
    return replace(cached, stages=without_far_wake(cached.stages, keep_minutes))


def embed_night(
    cached: CachedNight, encode: Callable[[Floats], Floats], encoder_id: str
) -> CachedNight:
    """The same night, with each signal replaced by a fixed front end's output."""
    path = cached.path.with_suffix(f".{encoder_id}.npy")
    if not path.exists():
        table = cached.epochs(0, len(cached.stages))
        present, shape = (
            table["present"],
            encode(table["signal"][0, :1].astype(np.float32)).shape[1:],
        )
        embedded = np.zeros(
            len(table),
            [("signal", "f4", (present.shape[1], *shape)), ("present", "?", present.shape[1:])],
        )
        embedded["present"], places = present, np.argwhere(present)
        # Each piece is copied at once. Kept until the end, they would pin far more of the heap than
        # they fill.
        for piece in np.array_split(places, len(places) // 64 + 1):
            embedded["signal"][tuple(piece.T)] = encode(
                table["signal"][tuple(piece.T)].astype(np.float32)
            )
        _write(path, embedded)
    return replace(cached, path=path)
