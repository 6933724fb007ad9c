"""Match the models on offer to a source's channels."""

import logging
import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from sleeprt.base.errors import InputError
from sleeprt.channels.advice import Advice, MissingChannelError
from sleeprt.channels.assumptions import assumptions
from sleeprt.channels.conventions import in_plain_labels
from sleeprt.channels.labels import read_label
from sleeprt.channels.leads import Montage
from sleeprt.channels.montage import choose_montage, names_of, no_channel_error
from sleeprt.conditioning.unlabelled import identify_channels
from sleeprt.models.loading import BUNDLED_NAMES, Model, card_of, load_model
from sleeprt.sleep.kinds import DERIVED_ROLES, ROLE_NAMES
from sleeprt.sources.source import Channel, Source
from sleeprt.sources.streams import LAST_RESORT

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Choice:
    model: Model
    montage: Montage
    rank: tuple[float, float]  # lower is better, among the streams of one device
    named: Collection[str] = ()  # the roles that the user filled, which get no spare


class Chooser:
    """`auto` offers the bundled models in order, and loads one only when those before it do not
    fit.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] | Model,
        roles: Mapping[str, str],
        backend: str = "auto",
        *,
        word: Callable[[Advice], str] = Advice.for_command,
    ) -> None:
        self._word = word
        if unknown := [role for role in roles if role not in ROLE_NAMES]:
            raise InputError(
                f"There is no role {unknown[0]!r}. "
                f"Leave it out, or give one of {', '.join(ROLE_NAMES)}."
            )
        self._roles, self._backend = roles, backend
        self._names = BUNDLED_NAMES if model == "auto" else ()
        self._loaded = (
            []
            if self._names
            else [model if isinstance(model, Model) else load_model(model, backend=backend)]
        )

    def _models(self) -> Iterator[Model]:
        yield from self._loaded
        for name in self._names[len(self._loaded) :]:
            self._loaded.append(load_model(name, backend=self._backend))
            yield self._loaded[-1]

    def refuse_offline_models(self) -> None:
        for model in self._loaded:
            if card_of(model).conditioning.needs_future:
                raise InputError(
                    f"{model.name} has the published conditioning, which needs the whole night, "
                    f"so it cannot run live. "
                    'Replay a file, or train it with conditioning = "causal".'
                )

    def rank(self, channels: Sequence[Channel]) -> tuple[float, float]:
        return self._match(channels, ask_when_tied=False).rank

    def rank_any(self, channels: Sequence[Channel]) -> tuple[float, float]:
        """A stream that no model can use comes last, and is not refused."""
        try:
            return self.rank(channels)
        except MissingChannelError:
            return math.inf, 0

    def choose_for(self, source: Source) -> Choice:
        """As `choose`, but a file's unlabelled channels are identified from their samples."""
        wanted = None if self._names else card_of(self._loaded[0]).conditioning.roles[0]
        channels = identify_channels(source, wanted, self._roles)
        return self.choose(channels, ask_when_tied=source.ask_when_tied, source_name=source.name)

    def choose(
        self, channels: Sequence[Channel], *, ask_when_tied: bool = False, source_name: str = ""
    ) -> Choice:
        """Choose by the labels alone, and warn of each assumption."""
        choice = self._match(channels, ask_when_tied)
        for assumption in assumptions(channels, choice.montage, self._roles):
            log.warning("%s%s", source_name and f"{source_name}: ", self._word(assumption))
        return choice

    def _match(self, channels: Sequence[Channel], ask_when_tied: bool) -> Choice:
        failure: InputError | None = None
        for place, model in enumerate(self._models()):
            conditioning = card_of(model).conditioning
            if self._names and not set(self._roles) <= names_of(conditioning).keys():
                continue
            try:
                montage = choose_montage(
                    channels, conditioning, self._roles, ask_when_tied=ask_when_tied
                )
            except MissingChannelError as error:
                failure = failure or error
                continue
            is_last_resort = bool(self._names) and card_of(model).is_of_heart
            rank = place + LAST_RESORT * is_last_resort, _rank_of(montage, channels)
            return Choice(model, montage, rank, tuple(self._roles))
        if self._names and not self._roles:
            raise no_channel_error(
                channels,
                list(dict.fromkeys(card_of(m).conditioning.roles[0] for m in self._loaded)),
            )
        raise failure or InputError(
            f"No model takes the roles {' and '.join(self._roles)} together. Leave one out."
        )


def _rank_of(montage: Montage, channels: Sequence[Channel]) -> float:
    """By the main lead's kind, then by its label. Motion makes it a little better."""
    role, lead = next(iter(montage.items()))
    reading = read_label(in_plain_labels(channels)[lead.column])
    of_kind = DERIVED_ROLES[role].index(lead.kind) if role in DERIVED_ROLES else 0
    return 1000 * of_kind + (reading.rank if reading else 0) - 0.5 * ("motion" in montage)
