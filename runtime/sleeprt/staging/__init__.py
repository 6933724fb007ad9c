"""Step 6: the pipeline that joins the steps before it, and the results that it gives."""

from sleeprt.staging.reference import first_answers
from sleeprt.staging.steps import Step

__all__ = ["Step", "first_answers"]
