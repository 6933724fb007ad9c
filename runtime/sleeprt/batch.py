"""Stage many recordings, each exactly as `stream` would, on several processes."""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from multiprocessing import get_context

from sleeprt.errors import InputError
from sleeprt.model import card_of
from sleeprt.montage import parse_roles
from sleeprt.pipeline import Pipeline, Settings, all_results
from sleeprt.progress import progress_bar
from sleeprt.results import Epoch
from sleeprt.selection import Chooser
from sleeprt.sources import open_recording

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    recording: str
    model: str = "auto"
    backend: str = "auto"
    channels: str | None = None
    rate_hz: float | None = None
    settings: Settings = field(default_factory=Settings)


@dataclass(frozen=True)
class Outcome:
    results: Sequence[Epoch] = ()
    start: datetime | None = None
    model: str = ""
    notice: str = ""
    failure: str = ""


@lru_cache(maxsize=8)
def _chooser(model: str, backend: str, channels: str | None) -> Chooser:
    return Chooser(model, parse_roles(channels), backend)


def stage_recording(job: Job) -> Outcome:
    try:
        chooser = _chooser(job.model, job.backend, job.channels)
        source = open_recording(job.recording, rate_hz=job.rate_hz, rank=chooser.rank)
        choice = chooser.choose(source.channels, ask_when_tied=source.ask_when_tied)
        pipeline = Pipeline(choice.model, source.channels, choice.montage, job.settings, origin_s=source.origin_s)
        if not (results := all_results(source, pipeline)):
            raise InputError("it is shorter than one 30 s epoch.")
    except Exception as error:  # one night must not cost the cohort
        return Outcome(failure=str(error) if isinstance(error, InputError | OSError) else repr(error))
    return Outcome(results, source.start, choice.model.name, card_of(choice.model).notice)


def stage_recordings(jobs: Sequence[Job], n_processes: int) -> Iterator[Outcome]:
    """In the jobs' order. Each failure is reported as it comes."""
    _chooser(jobs[0].model, jobs[0].backend, jobs[0].channels)  # a wrong model fails once, not for each file
    n_processes = min(n_processes, len(jobs))
    pool = ProcessPoolExecutor(n_processes, get_context("spawn")) if n_processes > 1 else None
    notices = {""}
    try:
        with progress_bar("staging", len(jobs)) as show:
            for done, outcome in enumerate(pool.map(stage_recording, jobs) if pool else map(stage_recording, jobs)):
                if outcome.failure:
                    log.error("%s: %s", jobs[done].recording, outcome.failure)
                if outcome.notice not in notices:
                    log.info("%s", outcome.notice)
                    notices.add(outcome.notice)
                show(done + 1, "")
                yield outcome
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
