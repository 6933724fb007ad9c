"""Stage many recordings, each exactly as `stream` would, on several processes."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from multiprocessing import get_context
from typing import Any

from sleeprt.base.errors import InputError
from sleeprt.base.progress import progress_bar
from sleeprt.channels.named import parse_roles
from sleeprt.models.loading import card_of
from sleeprt.nights.leads_again import electrodes_in
from sleeprt.nights.night import Night
from sleeprt.sleep.stages import CLASS_NAMES
from sleeprt.sources.files.opening import open_recording
from sleeprt.sources.source import Source
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.replay import all_events
from sleeprt.staging.request import Request

log = logging.getLogger(__name__)


@lru_cache(maxsize=8)
def _chooser(model: str, backend: str, channels: str | None) -> Chooser:
    return Chooser(model, parse_roles(channels), backend)


@contextmanager
def _naming(recording: str) -> Iterator[None]:
    """Prefix each log message with the recording's name, which the pipeline does not know."""
    make_record = logging.getLogRecordFactory()

    def named(*arguments: Any, **keywords: Any) -> logging.LogRecord:
        record = make_record(*arguments, **keywords)
        record.msg, record.args = f"{recording}: {record.getMessage()}", ()
        return record

    logging.setLogRecordFactory(named)
    try:
        yield
    finally:
        logging.setLogRecordFactory(make_record)


def open_to_stage(recording: str, request: Request) -> Source:
    """The request decides which of an XDF file's streams is read, and what a table's
    columns hold.
    """
    rank = _chooser(request.model, request.backend, request.channels).rank
    return open_recording(
        recording, rate_hz=request.rate_hz, rank=rank, named=parse_roles(request.channels)
    )


def stage_recording(recording: str, request: Request) -> Night:
    source = open_to_stage(recording, request)
    log.info("%s", source.description())
    choice = _chooser(request.model, request.backend, request.channels).choose_for(source)
    pipeline = Pipeline(
        choice, source.channels, request.settings, time_at=source.time_at, origin_s=source.origin_s
    )
    with _naming(recording):
        events = all_events(source, pipeline)
    card = card_of(choice.model)
    night = Night.of(
        events,
        CLASS_NAMES[pipeline.setup.settings.classes],
        recording,
        start=source.start,
        model=card.name,
        facts=list(filter(None, [card.notice])),
        is_of_heart=card.is_of_heart,
        leads={role: lead.label for role, lead in choice.montage.items()},
        electrodes=electrodes_in(pipeline.setup),
    )
    if not night.epochs:
        raise InputError("it is shorter than one 30 s epoch.")
    return night


def _night_or_failure(recording: str, request: Request) -> Night | str:
    try:
        return stage_recording(recording, request)
    except Exception as error:  # one failed night must not stop the others
        return str(error) if isinstance(error, InputError | OSError) else repr(error)


def stage_recordings(
    recordings: Sequence[str], requests: Sequence[Request], n_processes: int
) -> Iterator[Night | None]:
    """In the recordings' order. A night that fails is logged as it comes, and gives None."""
    first = requests[0]
    _chooser(
        first.model, first.backend, first.channels
    )  # a wrong model fails once, not for each file
    n_processes = min(n_processes, len(recordings))
    pool = ProcessPoolExecutor(n_processes, get_context("spawn")) if n_processes > 1 else None
    facts: set[str] = set()
    try:
        with progress_bar("staging", len(recordings)) as show:
            for done, night in enumerate(
                (pool.map if pool else map)(_night_or_failure, recordings, requests)
            ):
                show(done + 1, "")
                if isinstance(night, str):
                    log.error("%s: %s", recordings[done], night)
                    yield None
                    continue
                for fact in set(night.facts) - facts:
                    log.info("%s", fact)
                facts.update(night.facts)
                yield night
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
