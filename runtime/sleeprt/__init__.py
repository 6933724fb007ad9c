"""Streaming sleep staging: push samples in, get a stage as each 30 s epoch ends.

The names below are the public API. Everything in the submodules may change.
"""

from sleeprt.base.errors import InputError
from sleeprt.library.stager import Stager
from sleeprt.models.loading import Model, load_model
from sleeprt.sleep.results import Cue, Epoch

__version__ = "0.2.0"
__all__ = ["Cue", "Epoch", "InputError", "Model", "Stager", "load_model"]
