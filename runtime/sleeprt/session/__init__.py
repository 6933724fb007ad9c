"""One night of `sleeprt stream`: open the source and the outputs, then run until it ends."""

from sleeprt.session.loop import stream
from sleeprt.session.plan import Plan

__all__ = ["Plan", "stream"]
