"""Step 3: from the channels' labels to a model's roles."""

from sleeprt.channels.labels import read_label
from sleeprt.channels.leads import microvolts_per_unit
from sleeprt.channels.named import parse_roles

__all__ = ["microvolts_per_unit", "parse_roles", "read_label"]
