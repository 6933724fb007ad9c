"""Where a night's events go: the terminal, LSL, the page, the speaker and the run folder."""

from sleeprt.base.clock import clock_text
from sleeprt.outputs.formats import COLOURS, csv_line, stacked
from sleeprt.outputs.output import Output

__all__ = ["COLOURS", "Output", "clock_text", "csv_line", "stacked"]
