"""Pair recordings with their hypnograms, by the usual layouts or by a manifest."""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath

from sleeprt.base.errors import InputError
from sleeprt.base.text import refuse_dangling_link
from sleeprt.hypnograms.read_json import is_sidecar
from sleeprt.hypnograms.words import stage_named
from sleeprt.sleep.stages import LIGHT
from sleeprt.sources.files.edf_header import read_annotations, read_header
from sleeprt.sources.files.opening import ZMAX_EEG
from sleeprt.sources.files.spotting import is_of_empatica, wearable_content
from sleeprt.tables.numbers import number
from sleeprt.tables.records import read_records
from sleeprt.tables.titles import key_of

log = logging.getLogger(__name__)

_SIGNAL_SUFFIXES = (".edf", ".bdf", ".rec", ".xdf", ".vhdr", ".set", ".fif", ".gdf", ".hea")
_SCORING_SUFFIXES = ".edf .xml .rml .tsv .csv .txt .hyp .json .eannot .annot .st .xlsx".split()  # noqa: SIM905
_SCORING_MARK = re.compile(
    r"(?:^|[-_. ])(hypnogram|hypno|hyp|nsrr|profusion|sleepscoring|scoring|staging|stages?|stg"
    r"|events|annot(ations)?"
    r"|sleep ?profile( - .*)?)$"
)
_SIGNAL_MARK = re.compile(r"[-_. ](psg|eeg|ppg|raw)$")
_HEART_MARKS = ("ecg", "rr", "ppi", "ibi", "ppg", "hr")  # the best first
_WEARABLE_MARK = re.compile(rf"[-_. ]({'|'.join(_HEART_MARKS)})$")
_SUBJECT_PATTERNS = (
    r"(sub-[^_]+).*",  # BIDS
    r"(s[ct]\d{3})\d\w{1,2}",  # Sleep-EDF: the last digit is the night
    # NSRR: the same person at several visits.
    r"(?:shhs\d|wsc-visit\d|mros-visit\d|cfs-visit\d)-(\w+).*",
    r"(.+?)[-_ ]?(?:night|nacht|visit|ses|session)[-_ ]?\d+",
)
_GENERIC_NAME = re.compile(
    r"(night|nacht|visit|ses|session|psg|eeg|ppg|recording|signal|sleep|data)[-_ ]?\d?"
)
_COLUMNS = {
    "recording": ("recording", "signal", "edf", "psg", "file", "path"),
    "hypnogram": ("hypnogram", "stages", "scoring", "annotations", "labels"),
    "subject": ("subject", "subjectid", "participant", "participantid", "patient"),
    "channels": ("channels", "channel"),
    "rate": ("rate", "ratehz"),
}


@dataclass(frozen=True)
class Pair:
    recording: Path
    hypnogram: Path
    subject: str
    channels: str = ""
    rate_hz: float | None = None
    more: dict[str, str] = field(default_factory=dict)  # a manifest's other columns, by key_of
    coding: str = ""
    stage_column: str = ""


def find_pairs(path: Path) -> list[Pair]:
    """From a folder, a manifest, or one recording with its hypnogram beside it."""
    if not path.exists():
        refuse_dangling_link(path)
        raise InputError(
            f"{path} does not exist. Give a folder of scored nights or a manifest CSV."
        )
    if path.is_dir() and (path / "manifest.csv").is_file():
        path = path / "manifest.csv"
    if (
        path.is_file()
        and path.suffix.lower() not in _SIGNAL_SUFFIXES
        and "heart" not in wearable_content(path)
    ):
        return _from_manifest(path)
    files = _files(path.rglob("*") if path.is_dir() else path.parent.iterdir())
    signals, scorings = _recordings(files), defaultdict(list)
    contents = {
        file: wearable_content(file)
        for file in files
        if not _SCORING_MARK.search(file.stem.lower())
    }
    unscored = {file for file, content in contents.items() if content in ("heart", "motion")} | {
        path
    }
    wearables = _wearables(
        [f for f in files if contents.get(f) == "heart" or (f == path and f not in signals)],
        signals,
    )
    folders = Counter(map(_folder_of, signals))
    crowded = {
        wearable for wearable in wearables if _folder_of(wearable) in folders
    }  # beside another recording
    folders.update(map(_folder_of, set(wearables) - crowded))
    for file in sorted(set(files) - set(signals) - unscored):
        if file.suffix.lower() in _SCORING_SUFFIXES and not _is_recording(file):
            # A scoring named just `Sleep profile.txt` belongs to the lone recording in its folder,
            # or in the one above.
            scorings[
                _night_key(file) or (file.parent if file.parent in folders else file.parent.parent)
            ].append(file)
        elif path.is_dir() and not file.exists():
            log.warning(
                "skipping %s: it is a link to %s, which is not there", file, file.readlink()
            )
    signals = sorted(signals + wearables)
    pairs, namesakes = [], Counter(map(_night_key, signals))
    for recording in signals if path.is_dir() else [path]:
        key, folder = _night_key(recording), _folder_of(recording)
        hypnogram = _hypnogram_for(recording, scorings[key], has_namesakes=namesakes[key] > 1)
        if not hypnogram and recording.suffix.lower() not in _SIGNAL_SUFFIXES:
            alike = [night for night in wearables if _session_key(night) == _session_key(recording)]
            hypnogram = _hypnogram_for(
                recording, scorings[_session_key(recording)], has_namesakes=len(alike) > 1
            )
        if not hypnogram and folders[folder] == 1 and recording not in crowded:
            hypnogram = _hypnogram_for(recording, scorings[folder], has_namesakes=False)
        numbered = (
            [] if f"{key}_1" in namesakes else scorings[f"{key}_1"]
        )  # ISRUC numbers its scorers
        if not hypnogram and (hypnogram := _hypnogram_for(recording, numbered, has_namesakes=True)):
            log.info(
                "%s: taking the first scorer's %s; a manifest can name another",
                recording,
                hypnogram.name,
            )
        if hypnogram:
            pairs.append(Pair(recording, hypnogram, subject_of(recording)))
        else:
            why = (
                "no hypnogram found for it"
                if recording.exists()
                else f"a link to {recording.readlink()}, now gone"
            )
            log.warning("skipping %s: %s", recording, why)
    if not pairs:
        raise InputError(
            f"No recording with a hypnogram in {path}. Name them alike (night.edf and "
            "night.hypnogram.txt), or list them in a manifest CSV with the columns "
            "recording,hypnogram,subject."
        )
    return pairs


def find_recordings(folder: Path) -> list[Path]:
    """A wearable's tables count only where there is nothing else."""
    files = _files(folder.rglob("*"))
    return _recordings(files) or _wearables(
        [file for file in files if wearable_content(file) == "heart"], []
    )


def _folder_of(recording: Path) -> Path:
    return recording if recording.is_dir() else recording.parent


def _session_key(file: Path) -> str:
    return _WEARABLE_MARK.sub("", _night_key(file))


def _wearables(hearts: Sequence[Path], signals: Sequence[Path]) -> list[Path]:
    """The best file of each session that has no other recording.

    An Empatica session is its folder.
    """

    def place(file: Path) -> int:
        mark = _WEARABLE_MARK.search(file.stem.lower())
        return _HEART_MARKS.index(mark[1]) if mark else -1

    taken = set(map(_night_key, signals))
    folders = {file.parent for file in hearts if is_of_empatica(file)}
    best = {
        (file.parent, _session_key(file)): file for file in sorted(hearts, key=place, reverse=True)
    }
    found = [
        *folders,
        *(file for file in best.values() if file.parent not in folders or file.suffix == ".zip"),
    ]
    return sorted(each for each in found if not {_night_key(each), _session_key(each)} & taken)


def _recordings(files: Sequence[Path]) -> list[Path]:
    """A ZMax folder counts as one recording, and a WFDB header beside an EDF of its name is
    skipped.
    """
    folders = {file.parent for file in files if file.name == ZMAX_EEG}
    found = [file for file in files if _is_recording(file) and file.parent not in folders]
    return sorted(
        [*folders, *(f for f in found if f.suffix != ".hea" or not f.with_suffix(".edf").exists())]
    )


def groups_of(pairs: Sequence[Pair], column: str) -> list[str]:
    """Each night's cell in a manifest's column."""
    if not any(key_of(column) in pair.more for pair in pairs):
        raise InputError(
            f"--group needs a manifest with a column {column!r}. Add it, or leave out --group."
        )
    return _spelt_alike(" ".join(pair.more.get(key_of(column), "").split()) for pair in pairs)


def _spelt_alike(cells: Iterable[str]) -> list[str]:
    """Cells that differ only in case, in the form of a letter or by a full stop get the first one's
    spelling.
    """
    spellings: dict[str, str] = {}
    normal = (unicodedata.normalize("NFKC", cell) for cell in cells)
    return [spellings.setdefault(cell.casefold().rstrip("."), cell) for cell in normal]


def _files(paths: Iterable[Path]) -> list[Path]:
    """Links that lead nowhere are kept, so that their readers name them."""
    shown = (path for path in paths if not path.name.startswith("."))
    return sorted(
        path for path in shown if path.is_file() or (path.is_symlink() and not path.exists())
    )


def _is_recording(file: Path) -> bool:
    stem = file.stem.lower().removesuffix("-nsrr")  # in WSC the recordings have this suffix, too
    return file.suffix.lower() in _SIGNAL_SUFFIXES and not _SCORING_MARK.search(stem)


def _night_key(file: Path) -> str:
    stem = file.stem.lower().removesuffix(".edf")
    while (bare := _SIGNAL_MARK.sub("", _SCORING_MARK.sub("", stem))) != stem:
        stem = bare
    return (
        stem[:7] if re.fullmatch(r"s[ct]\d{4}\w\w", stem) else stem
    )  # Sleep-EDF's last letter is the scorer


def subject_of(recording: Path) -> str:
    key = (
        _night_key(recording)
        if recording.suffix.lower() in _SIGNAL_SUFFIXES
        else _session_key(recording)
    )
    folders = [folder.name.lower() for folder in recording.absolute().parents]
    if (
        key.isdecimal() and folders[0] == key and len(folders) > 2
    ):  # ISRUC counts each subgroup's people from 1
        return "/".join(folders[2:0:-1] if folders[1].isdecimal() else folders[1::-1])
    if _GENERIC_NAME.fullmatch(key) or key in _HEART_MARKS:
        folders = [folder.name.lower() for folder in recording.resolve().parents]
        return next((name for name in folders if not _GENERIC_NAME.fullmatch(name)), key)
    return next(
        (match[1] for pattern in _SUBJECT_PATTERNS if (match := re.fullmatch(pattern, key))), key
    )


def _preference(hypnogram: Path) -> tuple[int, int]:
    mark = _SCORING_MARK.search(hypnogram.stem.lower())
    certainty = 2 if mark is None else 1 if mark[1] in ("events", "annotations", "annot") else 0
    return 0 if hypnogram.suffix.lower() == ".hyp" else certainty, _SCORING_SUFFIXES.index(
        hypnogram.suffix.lower()
    )


def _hypnogram_for(recording: Path, candidates: list[Path], *, has_namesakes: bool) -> Path | None:
    candidates = [
        file for file in candidates if file.suffix.lower() != ".json" or not is_sidecar(file)
    ]
    # Where several folders each hold a night.edf, only the hypnogram beside it can be its own.
    beside = [file for file in candidates if file.parent == recording.parent]
    candidates = sorted(beside if beside or has_namesakes else candidates, key=_preference)
    if candidates:
        if len(twins := [str(file) for file in candidates if file.name == candidates[0].name]) > 1:
            raise InputError(
                f"{recording} has several scorings: {', '.join(twins)}. Choose in a manifest CSV."
            )
        return candidates[0]
    try:
        notes = (
            text
            for _, _, texts in read_annotations(recording, read_header(recording))
            for text in texts
        )
        return (
            recording if set(map(stage_named, notes)) - {None, LIGHT} else None
        )  # a lone "Light" is the lamp
    except InputError:
        return None


def _from_manifest(path: Path) -> list[Pair]:
    aliases = {alias: name for name, aliases in _COLUMNS.items() for alias in aliases}
    records = read_records(path, ("recording", "hypnogram"), aliases)
    if not records:
        raise InputError(
            f"{path} is not a manifest: it needs a row of titles with recording and hypnogram, and "
            "nights below it. For one recording in text, name its hypnogram with --hypnogram."
        )
    pairs = [_manifest_pair(path, line, row) for line, row in records.items()]
    if len({pair.recording for pair in pairs}) < len(pairs):
        raise InputError(f"{path} lists a recording twice. Keep one row for each.")
    subjects = _spelt_alike(pair.subject for pair in pairs)
    return [replace(pair, subject=subject) for pair, subject in zip(pairs, subjects, strict=True)]


def _manifest_pair(manifest: Path, line: int, row: dict[str, str]) -> Pair:
    if not (row.get("recording") and row.get("hypnogram")):
        raise InputError(f"{manifest}, line {line}, does not fit the titles. Give both files.")
    rate_hz = number(row.get("rate", ""))
    if row.get("rate") and rate_hz is None:
        raise InputError(
            f"{manifest}, line {line}: the rate {row['rate']!r} is not a number. Give it in Hz."
        )
    recording, hypnogram = (_beside(manifest, row[name]) for name in ("recording", "hypnogram"))
    subject = " ".join(row.get("subject", "").casefold().split()) or subject_of(recording)
    channels, coding, column = (
        row.get(title, "") for title in ("channels", "coding", "stagecolumn")
    )
    return Pair(recording, hypnogram, subject, channels, rate_hz, row, coding, column)


def _beside(manifest: Path, name: str) -> Path:
    path = manifest.parent / name
    try:
        return path if path.exists() else manifest.parent / PureWindowsPath(name).as_posix()
    except OSError as error:
        raise InputError(
            f"{manifest} names {name[:60]!r}, which cannot be opened: {error.strerror}. Check it."
        ) from error
