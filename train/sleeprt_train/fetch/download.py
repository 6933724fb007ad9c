"""One file over HTTP: resumed after a cut or a stall, and checked before it is renamed from
`.part`.

Libraries such as pooch restart a file after a cut, and these files have hundreds of megabytes.
"""

import hashlib
import logging
import re
import shutil
import time
from collections.abc import Callable
from http import HTTPStatus
from http.client import HTTPException, HTTPResponse
from itertools import count
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import sleeprt
from sleeprt.base import InputError

STALL_S = 30.0
PAUSES_S: tuple[float, ...] = (0.5, 2.0, 8.0)  # before each retry; any progress resets the count
MOST_FILE_BYTES = 4 << 30
MOST_LISTING_BYTES = 4 << 20
SPARE_BYTES = 100_000_000
_BLOCK_BYTES = 1 << 20
_TRANSIENT = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
log = logging.getLogger(__name__)


class FetchError(Exception):
    """This file cannot be downloaded, but other files may still work."""


class NoAnswer(FetchError):
    """Every retry failed without progress."""


class _Interrupted(Exception):
    """Worth another try."""


def download(
    url: str,
    target: Path,
    sha256: str | None = None,
    show: Callable[[int], None] = lambda _: None,
    most_bytes: int = MOST_FILE_BYTES,
) -> None:
    """A `target` that exists is kept. `show` is called with the number of bytes so far."""
    if target.exists():
        return
    part = part_of(target)
    for _ in range(2):  # a resumed `.part` may have been corrupt, so try once more from the start
        _complete(url, part, show, most_bytes)
        if sha256 is None or _digest(part) == sha256:
            part.replace(target)
            return
        part.unlink()
    raise FetchError("two downloads did not match the host's checksum")


def part_of(target: Path) -> Path:
    return target.with_name(f"{target.name}.part")


def set_aside(target: Path) -> None:
    """Rename a file, so that the host's is fetched again.

    Nothing is lost, in case it was the user's work.
    """
    if not target.exists():
        return
    names = (target.with_name(f"{target.name}.old-{number}") for number in count(1))
    aside = next(name for name in names if not name.exists())
    target.replace(aside)
    log.warning("%s is set aside as %s, so that the host's is fetched again", target, aside.name)


def has_changed(target: Path, sha256: str | None) -> bool:
    return sha256 is not None and target.exists() and _digest(target) != sha256


def size_on_disk(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()


def _complete(url: str, part: Path, show: Callable[[int], None], most_bytes: int) -> None:
    pauses_s, furthest = iter(PAUSES_S), size_on_disk(part)
    while True:
        try:
            return _continue(url, part, show, most_bytes)
        except _Interrupted as error:
            if size_on_disk(part) > furthest:
                pauses_s, furthest = iter(PAUSES_S), size_on_disk(part)
            elif (pause_s := next(pauses_s, None)) is None:
                raise NoAnswer(f"{error}, in {len(PAUSES_S) + 1} tries") from error
            else:
                time.sleep(pause_s)


def _continue(url: str, part: Path, show: Callable[[int], None], most_bytes: int) -> None:
    with _opened(url, part) as response:
        first, total = _extent(response)
        if first not in (0, size_on_disk(part)):
            part.unlink(missing_ok=True)
            raise _Interrupted("the host sent the wrong byte range")
        if (total or 0) > most_bytes:
            raise FetchError(
                f"the host says that it has {total:,} bytes, far more than such a file has"
            )
        part.parent.mkdir(parents=True, exist_ok=True)
        if (total or 0) - first + SPARE_BYTES > shutil.disk_usage(part.parent).free:
            raise InputError(
                f"The disk of {part.parent} is full. Make room, and run the same command to go on."
            )
        with part.open("ab" if first else "wb") as file:
            while block := _next_block(response):
                file.write(block)
                show(file.tell())
                if file.tell() > most_bytes:
                    part.unlink()
                    raise FetchError("the download exceeds the size limit for such a file")
    if total is not None and size_on_disk(part) != total:
        raise _Interrupted("the connection was cut")


def _opened(url: str, part: Path) -> HTTPResponse:
    headers = {"User-Agent": f"sleeprt/{sleeprt.__version__}"}
    if n_held := size_on_disk(part):
        headers["Range"] = (
            f"bytes={n_held - 1}-"  # overlap by a byte, so a complete `.part` gets no 416
        )
    try:
        response: HTTPResponse = urlopen(Request(url, headers=headers), timeout=STALL_S)
    except HTTPError as error:
        error.close()
        if error.code == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            part.unlink(missing_ok=True)
        elif error.code < HTTPStatus.INTERNAL_SERVER_ERROR and error.code not in _TRANSIENT:
            raise FetchError(f"the host answers {error.code} {error.reason}") from error
        raise _Interrupted(f"the host answers {error.code} {error.reason}") from error
    except (OSError, HTTPException) as error:
        raise _Interrupted(
            f"no answer from the host ({getattr(error, 'reason', error)})"
        ) from error
    if response.headers.get_content_type() == "text/html":
        response.close()
        raise FetchError("the host sent a web page instead of the file")
    return response


def _extent(response: HTTPResponse) -> tuple[int, int | None]:
    """Where the rest of this answer belongs in the file, and the file's size if the
    host tells it.
    """
    if response.status != HTTPStatus.PARTIAL_CONTENT:
        return 0, response.length
    if not (
        piece := re.fullmatch(
            r"bytes (\d{1,18})-\d+/(\d{1,18})", response.headers.get("Content-Range", "")
        )
    ):
        return -1, None
    if not _next_block(response, 1):
        raise _Interrupted("the connection was cut")
    return int(piece[1]) + 1, int(piece[2])


def _next_block(response: HTTPResponse, most_bytes: int = _BLOCK_BYTES) -> bytes:
    try:
        return response.read1(most_bytes)
    except (OSError, HTTPException) as error:
        raise _Interrupted(
            "the host stalled" if isinstance(error, TimeoutError) else "the connection was cut"
        ) from error
