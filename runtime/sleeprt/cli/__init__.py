"""The `sleeprt` command. A subcommand's module is imported only when it runs."""

import gc
import importlib
import logging
import os
import sys
import textwrap
import threading
from contextlib import suppress
from typing import NoReturn

import click

import sleeprt
from sleeprt.base.errors import InputError, printable
from sleeprt.cli.help import write_sections

BUILT_IN = ("check", "stream", "score", "evaluate", "report", "models", "doctor", "bench")
SECTIONS = {
    "Stage a night": ("demo", "check", "stream", "report"),
    "Study many nights": ("score", "evaluate"),
    "Get a model": ("models", "fetch", "train", "crossval", "tune", "import"),
    "Put it on a device": ("export", "doctor", "bench", "emulate"),
    "Rehearse without a sleeper": ("simulate", "play"),
}
PLUGIN_GROUP = "sleeprt.commands"
_PACKAGES = ("sleeprt", "sleeprt_sim", "sleeprt_train", "sleeprt_export")

log = logging.getLogger(__name__)


def _refuse_repeats(command: click.Command, ctx: click.Context, arguments: list[str]) -> None:
    """Click would take the last value of a repeated option, without a word."""
    _, _, given = command.make_parser(ctx).parse_args(list(arguments))
    for option in given:
        if (
            isinstance(option, click.Option)
            and not (option.multiple or option.is_flag)
            and given.count(option) > 1
        ):
            raise InputError(
                f"{option.opts[0]} is given {given.count(option)} times, and takes one value. "
                "Give it once."
            )


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        from importlib.metadata import entry_points

        return [*BUILT_IN, *sorted(entry_points(group=PLUGIN_GROUP).names)]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command: click.Command | None
        if cmd_name in BUILT_IN:
            command = getattr(importlib.import_module(f"sleeprt.cli.{cmd_name}"), cmd_name)
        else:
            from importlib.metadata import entry_points

            command = next(
                (entry.load() for entry in entry_points(group=PLUGIN_GROUP, name=cmd_name)), None
            )
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, arguments = super().resolve_command(ctx, args)
        if command:
            _refuse_repeats(command, click.Context(command, ctx, name), arguments)
        return name, command, arguments

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        found = {name: self.get_command(ctx, name) for name in self.list_commands(ctx)}
        write_sections(
            formatter,
            SECTIONS,
            {name: (name, c.get_short_help_str(110)) for name, c in found.items() if c},
        )


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        with suppress(OSError):  # a closed stderr must not end the night
            text = _fitted(f"{level}{printable(record.getMessage())}")
            if (
                threading.current_thread().daemon
            ):  # it may be stuck here at exit, and must not hold stderr's lock
                content = f"{text}\n".encode(sys.stderr.encoding, "backslashreplace")
                while content:
                    content = content[os.write(sys.stderr.fileno(), content) :]
            else:
                print(text, file=sys.stderr, flush=True)


def _fitted(text: str) -> str:
    """A terminal would break a long line inside a word. A log file gets it whole."""
    if not sys.stderr.isatty():
        return text
    width = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1
    return "\n".join(
        textwrap.fill(
            line, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
        for line in text.splitlines()
    )


def log_to_stderr() -> None:
    for package in _PACKAGES:
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [_Stderr()], False
        logger.setLevel(logging.INFO)


@click.group(
    cls=_Commands,
    context_settings={
        "help_option_names": ["-h", "--help"],
        "max_content_width": 110,
        "show_default": True,
    },
)
@click.version_option(sleeprt.__version__)
def commands() -> None:
    """Streaming sleep staging. Research software, not a medical device.

    \b
    Example:
      sleeprt stream --source night.edf
    """
    # Imported objects are never freed, so spare the garbage collector from scanning them at exit.
    gc.freeze()


def _fill_closed_streams() -> None:
    """Point closed streams at the null device, or the next file opened would take their descriptor
    and output.
    """
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: PTH123, SIM115


def main() -> NoReturn:
    _fill_closed_streams()
    gc.set_threshold(
        50_000
    )  # by default, the collector takes a tenth of the time that a command needs to start
    log_to_stderr()
    try:
        sys.exit(commands.main(prog_name="sleeprt", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        sys.exit(2)
    except InputError as error:
        log.error("%s", error)
        sys.exit(2)
    except (click.Abort, KeyboardInterrupt):
        log.info("stopped")
        sys.exit(1)
    except Exception as error:
        if os.environ.get("SLEEPRT_DEBUG"):
            raise
        hint = (
            ""
            if isinstance(error, OSError)
            else f" ({type(error).__name__}; SLEEPRT_DEBUG=1 shows where)"
        )
        log.error("%s%s", error, hint)
        sys.exit(1)
