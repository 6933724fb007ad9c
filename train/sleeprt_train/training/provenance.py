"""What a card says of where its model came from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from sleeprt.analysis import ScoredNight, night_digest
from sleeprt_train.recipe import Recipe

_COUNT = re.compile(
    r".*: \d+ nights of \d+ subjects"
)  # the plan of an earlier release holds one, of all its nights


@dataclass(frozen=True)
class Dataset:
    """One --data."""

    name: str
    nights: Sequence[ScoredNight]
    credits: Sequence[str] = ()
    path: Path | None = None  # its folder or manifest

    @property
    def files(self) -> list[Path]:
        return [
            *filter(None, [self.path]),
            *(file for night in self.nights for file in night.files),
        ]


@dataclass(frozen=True)
class Provenance:
    trained_on: Sequence[Dataset] = ()
    parent: Recipe | None = None
    named_by_user: bool = False
    teachers: Sequence[Recipe] = ()
    classes: int = 5  # the most that any training night is scored in

    def stamped(self, recipe: Recipe) -> Recipe:
        card, lines, digests = recipe.card, [], []
        for dataset in self.trained_on:
            n_subjects = len({night.subject for night in dataset.nights})
            lines += [
                *dataset.credits,
                f"{dataset.name}: {len(dataset.nights)} nights of {n_subjects} subjects",
            ]
            digests += [night_digest(night.recording) for night in dataset.nights]
        own = [line for line in card.training_data if not (lines and _COUNT.fullmatch(line))]
        sources, limits = [*own, *lines], [*card.limits]
        for other in filter(None, [*self.teachers, self.parent]):
            sources, digests = (
                [*other.card.training_data, *sources],
                [*other.card.night_digests, *digests],
            )
        if taught_by := ", ".join(_once([teacher.name for teacher in self.teachers])):
            limits += [
                f"It learned from the answers of {taught_by}, whose training data is listed with "
                "its own."
            ]
        if parent := self.parent:
            limits = [limit for limit in limits if limit not in parent.card.limits]
            limits += [
                f"Of its parent {parent.name}, before fine-tuning: {limit}"
                for limit in parent.card.limits
            ]
        card = replace(
            card, training_data=_once(sources), limits=_once(limits), night_digests=_once(digests)
        )
        # A model cannot tell apart stages that no night and no other model taught it to.
        taught = [
            self.classes,
            *(other.card.classes for other in filter(None, [*self.teachers, self.parent])),
        ]
        card = replace(card, classes=max(taught))
        return replace(recipe, name=self._name(recipe), card=card)

    def _name(self, recipe: Recipe) -> str:
        """A model never takes its parent's name, nor a bundled model's unless it has that model's
        data.
        """
        data = [
            re.sub(r"\W+", "-", dataset.name.removesuffix(".csv")).strip("-")
            for dataset in self.trained_on
        ]
        if self.parent and (recipe.name == self.parent.name or (data and not self.named_by_user)):
            return "-".join([self.parent.name, "tuned", *_once(data)])
        return recipe.name if self.named_by_user else "-".join([recipe.name, *_once(data)])


def _once(texts: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, texts)))
