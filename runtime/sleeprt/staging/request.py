"""How the user wants a night staged. `stream`, `score` and `evaluate` all ask in these terms."""

import logging
from dataclasses import dataclass, field, replace

from sleeprt.acting.cue_rules import CueRule
from sleeprt.acting.triggers import STAGES_OF, Trigger
from sleeprt.base.errors import InputError
from sleeprt.base.limits import MAX_LOOKAHEAD_EPOCHS
from sleeprt.sleep.card import REM_RULES, Card
from sleeprt.sleep.stages import CLASS_NAMES, EPOCH_S
from sleeprt.staging.revision import REM_REACH_EPOCHS

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """None takes the model's own default."""

    lookahead: int | None = None
    classes: int = 5
    rem_rule: str | None = None
    hop_s: float | None = None
    triggers: tuple[Trigger, ...] = ()
    cues: tuple[CueRule, ...] = ()
    seed: int = 0  # of the cues' intervals and order

    def __post_init__(self) -> None:
        if self.lookahead is not None and self.lookahead not in range(MAX_LOOKAHEAD_EPOCHS + 1):
            raise InputError(
                f"The look-ahead is {self.lookahead}; give 0 to {MAX_LOOKAHEAD_EPOCHS} epochs."
            )
        if self.classes not in CLASS_NAMES:
            raise InputError(f"There is no set of {self.classes} classes; give 5, 4 or 3.")
        if self.rem_rule not in (None, *REM_RULES):
            raise InputError(
                f"There is no REM rule {self.rem_rule!r}; give one of {', '.join(REM_RULES)}."
            )
        if self.hop_s is not None and not 0.1 <= self.hop_s < EPOCH_S:
            raise InputError(f"The hop is {self.hop_s} s; give at least 0.1 and less than 30.")

    @property
    def watches_arousals(self) -> bool:
        return bool(self.cues) or any(trigger.arousal_s is not None for trigger in self.triggers)

    def resolved(self, card: Card) -> "Settings":
        for trigger in self.triggers:
            _refuse_split_class(trigger, card)
        rem_rule = self.rem_rule or card.rem_rule
        usual = max(card.lookahead, 0 if rem_rule == "off" else REM_REACH_EPOCHS)
        lookahead = usual if self.lookahead is None else self.lookahead
        return replace(
            self, rem_rule=rem_rule, lookahead=lookahead, classes=min(self.classes, card.classes)
        )

    def say_fewer_classes(self, card: Card) -> None:
        if card.classes < self.classes:
            names = ", ".join(CLASS_NAMES[card.classes])
            log.info(
                "%s has %d classes (%s), so it answers in those", card.name, card.classes, names
            )


def _refuse_split_class(trigger: Trigger, card: Card) -> None:
    names = CLASS_NAMES[card.classes]
    for name in names:
        named = [stage for stage in STAGES_OF[name] if stage in trigger.stages]
        if 0 < len(named) < len(STAGES_OF[name]):
            raise InputError(
                f"The trigger {trigger.name!r} names {'+'.join(named)}, which {card.name} cannot "
                f"tell from the rest of {name}. Name its classes: {', '.join(names)}."
            )


@dataclass(frozen=True)
class Request:
    model: str = "auto"
    backend: str = "auto"
    channels: str | None = None
    rate_hz: float | None = None
    settings: Settings = field(default_factory=Settings)
