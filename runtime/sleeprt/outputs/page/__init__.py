"""The live bedside page."""

from collections.abc import Callable

from sleeprt.base.errors import needing_extra
from sleeprt.outputs.output import Output
from sleeprt.sources.source import Source
from sleeprt.staging.steps import Setup, Step


def open_page(
    host: str,
    port: int,
    token: str | None,
    source: Source,
    setup: Setup,
    earlier: Callable[[], Step],
) -> Output:
    with needing_extra("viz", "--serve"):
        from sleeprt.outputs.page.night import NightView
        from sleeprt.outputs.page.server import PageServer

    return PageServer(host, port, token, NightView(source, setup, earlier))
