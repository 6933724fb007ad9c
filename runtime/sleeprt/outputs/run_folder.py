"""The output that fills a run folder."""

from collections.abc import Sequence

from sleeprt.nights.folder import RunFolder
from sleeprt.outputs.output import Output
from sleeprt.staging.events import Event


class RunFolderOutput(Output):
    title = "the run folder"

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder

    def write(self, events: Sequence[Event]) -> None:
        self._folder.append(events)

    def close(self) -> None:
        self._folder.append(())
