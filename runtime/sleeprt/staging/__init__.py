"""Step 6: the pipeline that joins the steps before it, and the events that it gives."""

from sleeprt.staging.events import Event
from sleeprt.staging.replay import first_answers

__all__ = ["Event", "first_answers"]
