"""The live bedside page."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from sleeprt.base.errors import needing_extra
from sleeprt.outputs.output import Output
from sleeprt.sources.source import Source
from sleeprt.staging.steps import Setup, Step


@dataclass(frozen=True)
class PageHooks:
    """What the page needs of a night beyond its steps."""

    earlier: Callable[[], Step]  # a resumed night's results, changes, cues and marks, once its folder is open
    add_mark: Callable[[str, str], None]  # kind and text, from any thread; the mark comes back in a step
    failing: Callable[[], Sequence[str]]  # titles of the outputs that fail now
    recording: Path | None  # this run's signal.edf


def open_page(host: str, port: int, token: str | None, source: Source, setup: Setup, hooks: PageHooks) -> Output:
    with needing_extra("viz", "--serve"):
        from sleeprt.outputs.page.night import NightView
        from sleeprt.outputs.page.server import PageServer

    return PageServer(host, port, token, NightView(source, setup, hooks), hooks.add_mark)
