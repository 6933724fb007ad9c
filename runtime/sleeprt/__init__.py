"""Streaming sleep staging: push samples in, get a stage as each 30 s epoch ends.

The names below are the public API. Everything in the submodules may change.
"""

from sleeprt.errors import InputError
from sleeprt.model import Model, load_model
from sleeprt.results import Epoch
from sleeprt.stager import Stager

__version__ = "0.1.0"
__all__ = ["Epoch", "InputError", "Model", "Stager", "load_model"]
