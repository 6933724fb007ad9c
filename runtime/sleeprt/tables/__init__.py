"""The one reader of users' tables: recordings, scorings, manifests and allocations."""

from sleeprt.tables.table import read_table
from sleeprt.tables.titles import key_of

__all__ = ["key_of", "read_table"]
