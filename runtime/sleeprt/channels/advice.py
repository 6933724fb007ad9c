"""Advice to name a channel. A command takes that as `--channels`, and `Stager` as `roles`."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from sleeprt.base.errors import InputError


@dataclass(frozen=True)
class Advice:
    before: str
    offers: Sequence[tuple[str, str]] = ()  # each a role and a label
    after: str = ""

    def for_command(self) -> str:
        pairs = (shlex.quote(f"{role}={label}") for role, label in self.offers)
        return self.before + " or ".join(f"--channels {pair}" for pair in pairs) + self.after

    def for_python(self) -> str:
        arguments = (f'roles={{"{role}": "{label}"}}' for role, label in self.offers)
        return self.before + " or ".join(arguments) + self.after


class ChannelError(InputError):
    def __init__(self, advice: Advice) -> None:
        super().__init__(advice.for_command())
        self.advice = advice


class MissingChannelError(ChannelError):
    """No channel of the kind that a model needs."""
