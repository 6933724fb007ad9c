"""Results as text for people, in 80 columns."""

import textwrap
from collections.abc import Callable, Sequence
from datetime import datetime

from sleeprt.base.clock import clock_text, local_time, zone_name
from sleeprt.base.errors import printable
from sleeprt.outputs.formats import LineFormat, answer_kind
from sleeprt.sleep.results import Epoch, Mark, TriggerChange

WIDTH = 79
_INDENT = " " * 7


class _Rows:
    """An epoch is shown again only if its final stage is not the one that was shown."""

    def __init__(
        self,
        classes: Sequence[str],
        time_at: Callable[[float], datetime | None],
        live: bool,
        with_heart_rate: bool,
    ) -> None:
        self._classes, self._time_at, self._live, self._with_heart_rate = (
            classes,
            time_at,
            live,
            with_heart_rate,
        )
        self._shown: dict[int, str | None] = {}
        self._reason: str | None = None
        self._zone: str | None = None

    def _when(self, at_s: float) -> str:
        return (
            f"{local_time(moment):%H:%M:%S}"
            if (moment := self._time_at(at_s))
            else clock_text(at_s)
        )

    def result(self, epoch: Epoch) -> str:
        answer = answer_kind(epoch)
        if epoch.final and epoch.index in self._shown:
            if self._shown.pop(epoch.index) == epoch.stage:
                return ""
            answer = "revised"
        elif answer == "provisional":
            self._shown[epoch.index] = epoch.stage
        shares = "".join(
            f"{epoch.probabilities[c]:6.2f}" if epoch.probabilities else "     -"
            for c in self._classes
        )
        if self._with_heart_rate:
            shares += f"{epoch.heart_rate_bpm:5.0f}" if epoch.heart_rate_bpm else "    -"
        when, stage = self._when(epoch.onset_s), epoch.stage or "-"
        row = f"{epoch.index:5d}  {when}  {stage:5}{shares}  {answer:11}  {epoch.quality}\n"
        moment = epoch.time and (
            epoch.time.astimezone() if self._live else epoch.time
        )  # this machine's, if live
        if moment and moment.tzinfo and self._zone != (zone := zone_name(moment)):
            self._zone, row = zone, f"{_INDENT}times are {zone}\n{row}"
        if epoch.reason and epoch.reason != self._reason:
            row += _note(epoch.reason)
        self._reason = epoch.reason
        return row

    def change(self, change: TriggerChange) -> str:
        state = "ON" if change.on else f"off ({change.cause})"
        return _note(f"{self._when(change.at_s)}  trigger {change.trigger} {state}")

    def mark(self, mark: Mark) -> str:
        words = {
            "pause": "cues paused",
            "resume": "cues resumed",
            "note": f"note: {' '.join(mark.text.split())}",
        }
        return _note(
            f"{self._when(mark.at_s)}  {words.get(mark.kind) or mark.kind.replace('_', ' ')}"
        )


def _note(text: str) -> str:
    return (
        textwrap.fill(printable(text), WIDTH, initial_indent=_INDENT, subsequent_indent=_INDENT)
        + "\n"
    )


def text_format(
    classes: Sequence[str],
    time_at: Callable[[float], datetime | None],
    *,
    live: bool,
    with_heart_rate: bool = False,
) -> LineFormat:
    rows = _Rows(classes, time_at, live, with_heart_rate)
    figures = "".join(f"{name:>6}" for name in classes) + "  bpm" * with_heart_rate
    header = f"epoch  time      stage{figures}  answer       quality\n"
    return LineFormat(header, rows.result, rows.change, rows.mark)
