"""Flags that several commands share."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from sleeprt.acting.cue_rules import CUE_FORM, parse_cues
from sleeprt.acting.triggers import FORM, parse_triggers
from sleeprt.models.backend import BACKENDS
from sleeprt.sleep.card import REM_RULES
from sleeprt.staging.request import Request, Settings

_Command = TypeVar("_Command", bound=Callable[..., Any])
PATH = click.Path(path_type=Path)
DEFAULT_PORT = 8765


class _Positive(click.ParamType[float]):
    name = "number"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number: float = click.FLOAT.convert(value, param, ctx)
        if not 0 < number < math.inf:
            self.fail(f"{value} is not a number above zero.", param, ctx)
        return number


POSITIVE = _Positive()


def together(*options: Callable[[_Command], _Command]) -> Callable[[_Command], _Command]:
    def apply(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


backend = click.option(
    "--backend",
    type=click.Choice(BACKENDS),
    default="auto",
    help="auto: TensorRT for a .trt model, else the CPU.",
)
channels = click.option(
    "--channels",
    metavar="ROLE=LABEL,...",
    help="Override the choice of channels, such as eeg=C4-M1,emg=Chin.",
)
rate = click.option(
    "--rate",
    "rate_hz",
    type=POSITIVE,
    metavar="HZ",
    help="Sampling rate, where the source does not state it.",
)
classes = click.option(
    "--classes",
    type=click.Choice([5, 4, 3]),
    default=5,
    help="4: W, LIGHT, DEEP, REM. 3: W, NREM, REM.",
)
model = click.option(
    "--model",
    default="auto",
    metavar="NAME|FILE",
    help="A bundled name, FILE.onnx or FILE.trt. auto picks by channel.",
)
force = click.option(
    "--force", is_flag=True, help="Replace a file that is in the way. An input is never replaced."
)
wait = click.option(
    "--wait",
    "wait_s",
    type=POSITIVE,
    default=8.0,
    metavar="SECONDS",
    help="How long to look for a stream at the start.",
)
_staging = together(
    model,
    backend,
    channels,
    rate,
    click.option(
        "--lookahead",
        type=int,
        metavar="N",
        help="Revise each answer, and make it final N epochs later. Default: the model's.",
    ),
    classes,
    click.option(
        "--rem-rule",
        type=click.Choice(REM_RULES),
        help=(
            "literal: an epoch becomes REM if REM soon follows. bridge: only after REM. "
            "Default: the model's."
        ),
    ),
    click.option(
        "--hop",
        "hop_s",
        type=POSITIVE,
        metavar="SECONDS",
        help="Add interim estimates this often, from the trailing 30 s.",
    ),
    click.option(
        "--trigger",
        "triggers",
        multiple=True,
        metavar="NAME=STAGE,...",
        help=f"On while those stages are probable enough: {FORM.replace('][', '] [')}. Repeatable.",
    ),
    click.option(
        "--cue",
        "cues",
        multiple=True,
        metavar="NAME=TRIGGER,...",
        help=f"Events while that trigger is on: {CUE_FORM.replace('][', '] [')}. Repeatable.",
    ),
)
scoring = together(
    click.option(
        "--coding",
        metavar="NAME",
        help=(
            "For numbered stages with no legend: aasm, rk, ucddb, or 0=W,1=N1,... "
            "For unknown names: NAME=N2,..."
        ),
    ),
    click.option("--stage-column", metavar="TITLE", help="For hypnograms with several scorings."),
    click.option(
        "--row-seconds",
        "row_s",
        type=POSITIVE,
        metavar="S",
        help="The length of a row, for hypnograms that give no times. Default: 30.",
    ),
)
serve = click.option(
    "--serve",
    "port",
    type=click.IntRange(0, 65535),
    is_flag=False,
    flag_value=DEFAULT_PORT,
    default=None,
    metavar="[PORT]",
    help=f"Serve the live page, on port {DEFAULT_PORT} unless one is given; 0 picks a free one.",
)


def staging(command: Callable[..., int]) -> Callable[..., int]:
    """Add the staging options. The command gets them as one `request`."""

    @functools.wraps(command)
    def with_request(**given: Any) -> int:
        lookahead, classes, rem_rule, hop_s = map(
            given.pop, ("lookahead", "classes", "rem_rule", "hop_s")
        )
        triggers = parse_triggers(given.pop("triggers"))
        settings = Settings(
            lookahead, classes, rem_rule, hop_s, triggers, parse_cues(given.pop("cues"), triggers)
        )
        request = Request(
            given.pop("model"),
            given.pop("backend"),
            given.pop("channels"),
            given.pop("rate_hz"),
            settings,
        )
        return command(request=request, **given)

    return _staging(with_request)
