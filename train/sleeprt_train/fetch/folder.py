"""A cohort's folder: its nights fetched and read, and its manifests."""

import csv
import io
import logging
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sleeprt.analysis import ScoredNight
from sleeprt.base import (
    MIN_PULSE_RATE_HZ,
    MIN_RATE_HZ,
    InputError,
    progress_bar,
    read_text,
    refuse_to_replace,
    write_file,
)
from sleeprt.outputs import csv_line
from sleeprt.sources import Channel, open_recording
from sleeprt.tables import key_of, read_table
from sleeprt_train.fetch.cohorts import MANIFEST, Manifest, OpenCohort, RemoteNight
from sleeprt_train.fetch.download import (
    MOST_LISTING_BYTES,
    SPARE_BYTES,
    FetchError,
    NoAnswer,
    download,
    has_changed,
    part_of,
    set_aside,
    size_on_disk,
)

log = logging.getLogger(__name__)

TITLES = (
    "recording",
    "hypnogram",
    "subject",
    "channels",
    "coding",
    "stage_column",
    "group",
    "credit",
)
_MOST_SILENT_NIGHTS = 3  # in a row
_Fault = tuple[str, Exception]  # a file, and what is wrong with it


@dataclass(frozen=True)
class CohortFolder:
    cohort: OpenCohort
    path: Path
    root_url: str
    force: bool = False  # fetch again what has changed here, and write the manifests anew

    @property
    def credit(self) -> str:
        return f"{self.cohort.title} ({self.cohort.licence})"

    def refuse_other_manifests(self) -> None:
        for manifest in (self.path / each.name for each in self.cohort.manifests):
            refuse_to_replace(manifest, force=True)
            if (
                manifest.exists()
                and not self.force
                and self.cohort.title not in read_text(manifest)
            ):
                raise InputError(
                    f"{manifest} lists other nights. Give each cohort its own --to, or add --force."
                )

    def listed_nights(self) -> list[RemoteNight]:
        """The host's nights, in numerical order."""
        url, listing = self.root_url + self.cohort.listing, self._inside(self.cohort.listing)
        fresh = self._inside(f"{self.cohort.listing}.new")
        try:
            for stale in (fresh, part_of(fresh)):
                stale.unlink(missing_ok=True)
            download(url, fresh, most_bytes=MOST_LISTING_BYTES)
            nights = list(
                {
                    night.recordings[0]: night for night in self.cohort.nights_in(read_text(fresh))
                }.values()
            )
        except (FetchError, csv.Error) as error:
            raise InputError(
                f"Cannot get {url}: {error}. Check the connection, or give a --mirror."
            ) from error
        if not nights:
            raise InputError(
                f"{url} lists no night of the kind that sleeprt expects. "
                "Check --mirror, or upgrade sleeprt."
            )
        fresh.replace(listing)
        return sorted(
            nights,
            key=lambda night: re.sub(
                r"\d+", lambda number: number[0].zfill(9), night.recordings[0]
            ),
        )

    def holds(self, night: RemoteNight) -> bool:
        return all((self.path / name).is_file() for name in _files_of(night))

    def refuse_too_little_room(self, nights: Sequence[RemoteNight]) -> None:
        night_bytes, needed = 1e9 * self.cohort.night_gb, 0.0
        for night in (night for night in nights if not self.holds(night)):
            files = [self.path / name for name in _files_of(night)]
            needed += max(
                0,
                night_bytes
                - sum(size_on_disk(file) or size_on_disk(part_of(file)) for file in files),
            )
        if needed and needed + SPARE_BYTES > (free := shutil.disk_usage(self.path).free):
            raise InputError(
                f"These nights need about {needed / 1e9:.1f} GB more, and {self.path} has "
                f"{free / 1e9:.1f} GB free. Make room, choose another --to, or take fewer people "
                "with --limit."
            )

    def fetch(self, nights: Sequence[RemoteNight]) -> int:
        """Returns how many nights failed.

        Even after an error, the manifests list every complete night.
        """
        rows: dict[str, list[Sequence[str]]] = {
            manifest.name: [] for manifest in self.cohort.manifests
        }
        n_failed = n_silent = n_tried = 0
        try:
            with progress_bar("fetching", len(nights)) as show:
                for night in nights:
                    faults = self._download_night(night, partial(show, n_tried))
                    faults += self._add_rows(night, rows, faults)
                    for name, fault in faults:
                        log.error("%s: %s", name, fault)
                    n_tried, n_failed = n_tried + 1, n_failed + bool(faults)
                    n_silent = (
                        n_silent + 1
                        if any(isinstance(fault, NoAnswer) for _, fault in faults)
                        else 0
                    )
                    show(n_tried, "")
                    if n_silent == _MOST_SILENT_NIGHTS and n_tried < len(nights):
                        log.error(
                            "the host has stopped answering, so the other nights are left for "
                            "the next run"
                        )
                        break
        finally:
            untried = nights[n_tried:]
            for night in filter(self.holds, untried):
                self._add_rows(night, rows, [])
            self._write_manifests(rows)
        return n_failed + sum(not self.holds(night) for night in untried)

    def _inside(self, name: str) -> Path:
        path = self.path / name
        if not all(
            each.resolve().is_relative_to(self.path.resolve()) for each in (path, part_of(path))
        ):
            raise InputError(
                f"{path} is a link that leads out of {self.path}. "
                "Remove it, or choose another --to."
            )
        return path

    def _download_night(self, night: RemoteNight, show: Callable[[str], None]) -> list[_Fault]:
        if night.hypnogram is None:
            return [(night.recordings[0], FetchError("the host lists no scoring for it"))]
        faults: list[_Fault] = []
        for name in _files_of(night):

            def show_bytes(n_bytes: int, name: str = name) -> None:
                show(f"{Path(name).name}, {n_bytes / 1e6:.0f} MB")

            try:
                self._keep_or_set_aside(night, name)
                download(
                    self.root_url + name, self._inside(name), night.sha256.get(name), show_bytes
                )
            except FetchError as error:
                faults.append((name, error))
                if name == night.hypnogram:
                    break
        return faults

    def _keep_or_set_aside(self, night: RemoteNight, name: str) -> None:
        """A file that differs from the host's and still reads was corrected by its
        user, and stays.
        """
        path = self._inside(name)
        if not has_changed(path, night.sha256.get(name)):
            return
        with suppress(InputError):
            if not self.force:
                self._read(night, name)
                log.warning(
                    "%s differs from the host's, and is kept as it is. --force fetches it again",
                    path,
                )
                return
        set_aside(path)

    def _add_rows(
        self, night: RemoteNight, rows: Mapping[str, list[Sequence[str]]], known: Sequence[_Fault]
    ) -> list[_Fault]:
        """Add the night's manifest rows, and return the faults found in reading its files."""
        cohort, lacking = self.cohort, {name for name, _ in known}
        faults: list[_Fault] = []
        if night.hypnogram is None or night.hypnogram in lacking:
            return []
        for at, recording in enumerate(night.recordings):
            if recording in lacking or not (self.path / night.hypnogram).exists():
                continue
            try:
                channels = self._channels_of(night, recording, night.hypnogram)
            except InputError as error:
                faults.append((recording, error))
                continue
            for manifest in (each for each in cohort.manifests if each.recording == at):
                if (roles := _roles(manifest, channels)) or manifest.name == MANIFEST:
                    told = (cohort.coding, cohort.stage_column, night.group, self.credit)
                    rows[manifest.name].append(
                        (recording, night.hypnogram, night.subject, roles, *told)
                    )
                if not roles and manifest.name == MANIFEST:
                    log.warning(
                        "%s lacks this cohort's usual EEG labels, so its channels are "
                        "auto-detected",
                        recording,
                    )
        return faults

    def _channels_of(self, night: RemoteNight, recording: str, hypnogram: str) -> list[Channel]:
        for name in (hypnogram, recording):
            try:
                channels = self._read(night, name)
            except InputError:
                if name not in night.sha256:  # with no checksum, only reading shows a bad download
                    set_aside(self._inside(name))
                raise
        return channels

    def _read(self, night: RemoteNight, name: str) -> list[Channel]:
        """Read a file as training will. Gives a recording's channels."""
        path = self.path / name
        if name == night.hypnogram:
            coding, column = self.cohort.coding or None, self.cohort.stage_column or None
            ScoredNight(path, path, "", coding=coding, stage_column=column).scoring()
            return []
        with closing(open_recording(path)) as source:
            return source.channels

    def _write_manifests(self, rows: Mapping[str, Sequence[Sequence[str]]]) -> None:
        for name, fetched in rows.items():
            if not fetched:
                continue
            path = self.path / name
            if path.exists() and not self.force:
                _add_missing_rows(path, fetched)
            else:
                write_file(path, "".join(map(csv_line, [TITLES, *fetched])).encode())
            people = {row[TITLES.index("subject")] for row in fetched}
            log.info("%s lists %d fetched nights of %d people", path, len(fetched), len(people))


def _add_missing_rows(manifest: Path, fetched: Sequence[Sequence[str]]) -> None:
    """The manifest's own rows, columns and comments stay as its user left them."""
    table = read_table(manifest, is_titles=lambda row: "recording" in map(key_of, row))
    if not table.columns:
        raise InputError(
            f"{manifest} has lost its titles, so no night can be added. Put them back."
        )
    keys = [title.lower() for title in table.header.titles]
    text = read_text(manifest).rstrip("\n") + "\n"

    added = io.StringIO()
    writer = csv.DictWriter(
        added, keys, delimiter=table.separator, extrasaction="ignore", lineterminator="\n"
    )
    known = {cell for row in table.rows for cell in row.cells}
    writer.writerows(dict(zip(TITLES, row, strict=True)) for row in fetched if row[0] not in known)
    if added.getvalue():
        write_file(manifest, (text + added.getvalue()).encode())


def _files_of(night: RemoteNight) -> list[str]:
    return [*filter(None, [night.hypnogram]), *night.recordings]


def _roles(manifest: Manifest, channels: Sequence[Channel]) -> str:
    """The roles, in the syntax of --channels. Empty if the first role has no channel."""

    def plain(label: str) -> str:
        return re.sub(r"\W", "", label).casefold()

    found = {}
    for role, labels in manifest.labels.items():
        least_hz = (
            MIN_PULSE_RATE_HZ if role == "ppg" else MIN_RATE_HZ
        )  # Sleep-EDF's chin is often a 1 Hz envelope
        usable = {
            plain(c.label): c.label
            for c in reversed(channels)
            if c.rate_hz >= least_hz and not c.fault
        }
        if label := next(
            (usable[plain(label)] for label in labels if plain(label) in usable), None
        ):
            found[role] = label
    return ",".join(f"{role}={label}" for role, label in found.items()) * (
        next(iter(manifest.labels)) in found
    )
