"""Stage many recordings, each exactly as `stream` would, on several processes."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from multiprocessing import get_context
from typing import Any

from sleeprt.base.errors import InputError
from sleeprt.base.progress import progress_bar
from sleeprt.base.results import Cue, Epoch, TriggerChange
from sleeprt.channels.leads import Lead
from sleeprt.channels.named import parse_roles
from sleeprt.models.loading import card_of
from sleeprt.sources.files.opening import open_recording
from sleeprt.sources.source import Source
from sleeprt.staging.building import build_pipeline
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.replay import all_steps
from sleeprt.staging.request import Request

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    results: Sequence[Epoch] = ()
    start: datetime | None = None
    model: str = ""
    notice: str = ""
    failure: str = ""
    changes: Sequence[TriggerChange] = ()
    cues: Sequence[Cue] = ()  # that were given
    main_lead: Lead | None = None
    is_of_heart: bool = False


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
    """The request decides which of an XDF file's streams is read, and what a table's columns hold."""
    rank = _chooser(request.model, request.backend, request.channels).rank
    return open_recording(recording, rate_hz=request.rate_hz, rank=rank, named=parse_roles(request.channels))


def stage_recording(recording: str, request: Request) -> Outcome:
    try:
        source = open_to_stage(recording, request)
        log.info("%s", source.description())
        choice = _chooser(request.model, request.backend, request.channels).choose_for(source)
        pipeline = build_pipeline(
            choice, source.channels, request.settings, time_at=source.time_at, origin_s=source.origin_s
        )
        with _naming(recording):
            steps = all_steps(source, pipeline)
        results = [epoch for step in steps for epoch in step.results]
        if not results:
            raise InputError("it is shorter than one 30 s epoch.")
    except Exception as error:  # one failed night must not stop the others
        return Outcome(failure=str(error) if isinstance(error, InputError | OSError) else repr(error))
    return Outcome(
        results,
        source.start,
        choice.model.name,
        card_of(choice.model).notice,
        changes=[change for step in steps for change in step.changes],
        cues=[outcome.cue for step in steps for outcome in step.cues if not outcome.dropped],
        main_lead=next(iter(choice.montage.values())),
        is_of_heart=card_of(choice.model).is_of_heart,
    )


def stage_recordings(recordings: Sequence[str], requests: Sequence[Request], n_processes: int) -> Iterator[Outcome]:
    """Yields the outcomes in the recordings' order, and logs each failure as it comes."""
    first = requests[0]
    _chooser(first.model, first.backend, first.channels)  # a wrong model fails once, not for each file
    n_processes = min(n_processes, len(recordings))
    pool = ProcessPoolExecutor(n_processes, get_context("spawn")) if n_processes > 1 else None
    notices = {""}
    try:
        with progress_bar("staging", len(recordings)) as show:
            for done, outcome in enumerate((pool.map if pool else map)(stage_recording, recordings, requests)):
                if outcome.failure:
                    log.error("%s: %s", recordings[done], outcome.failure)
                if outcome.notice not in notices:
                    log.info("%s", outcome.notice)
                    notices.add(outcome.notice)
                show(done + 1, "")
                yield outcome
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
