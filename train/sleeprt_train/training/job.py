"""The job that `train`, `tune` and `crossval` build from their flags: a recipe, its nights and
maybe a parent.
"""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sleeprt.analysis import ScoredNight, scored_nights
from sleeprt.base import InputError, cache_folder
from sleeprt.hypnograms import find_pairs
from sleeprt.sleep import class_count
from sleeprt_train.checkpoint import Checkpoint, checkpoint_path, load_checkpoint
from sleeprt_train.data.cache import CachedNight, cache_nights, trim_wake
from sleeprt_train.data.recorded import digest_of, name_of, recorded_nights, write_manifest
from sleeprt_train.data.split import Fold, split_subjects
from sleeprt_train.data.workers import usable_cores
from sleeprt_train.networks import FAMILIES
from sleeprt_train.recipe import Recipe, changed_settings, load_recipe, own_settings
from sleeprt_train.training.out_folder import TEST_FILE, prepare_folder
from sleeprt_train.training.parent import at_one_rate, starting_from
from sleeprt_train.training.plan import recipe_to_continue
from sleeprt_train.training.provenance import Dataset, Provenance
from sleeprt_train.training.ranks import Ranks
from sleeprt_train.training.rehearsal import rehearsal_nights
from sleeprt_train.training.run import Prepared, recipe_nights, train_model
from sleeprt_train.training.teachers import Teacher
from sleeprt_train.training.trainer import Cohort

log = logging.getLogger(__name__)


def read_datasets(
    paths: Sequence[Path],
    channels: str | None,
    coding: str | None,
    stage_column: str | None,
    row_s: float | None,
) -> list[Dataset]:
    datasets = []
    for path in paths:
        pairs, whole = find_pairs(path), path.absolute() if path.is_symlink() else path.resolve()
        name = whole.parent.name if whole.name == "manifest.csv" else whole.name
        credits = sorted({pair.more.get("credit", "") for pair in pairs})
        datasets.append(
            Dataset(
                name, scored_nights(pairs, channels, coding, stage_column, row_s), credits, path
            )
        )
    counts = Counter(name_of(night) for dataset in datasets for night in dataset.nights)
    if len(paths) > 1 and (twice := [name for name, count in counts.items() if count > 1]):
        raise InputError(f"{twice[0]} is in more than one --data. Give each recording once.")
    return datasets


@dataclass(frozen=True)
class Cached:
    nights: Sequence[CachedNight]
    rehearsal: Sequence[CachedNight]
    n_cores: int
    digests: dict[str, str]


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    own: dict[str, Any]  # the settings that the user wrote
    datasets: Sequence[Dataset]
    parent: Checkpoint | None
    teachers: Sequence[Recipe]
    inputs: Sequence[Path] = ()  # the files that it reads

    @staticmethod
    def plan(
        recipe_name: str,
        changes: Sequence[str],
        datasets: Sequence[Dataset],
        init: str | None = None,
    ) -> "Job":
        own = own_settings(recipe_name, changes, with_data=bool(datasets))
        parent = load_checkpoint(init) if init else None
        tuned = parent.recipe if parent and datasets else None
        recipe = load_recipe(recipe_name, changes, with_data=bool(datasets), parent=tuned)
        if (
            datasets and recipe.sources
        ):  # the card is to tell of these nights, and not of the recipe's own
            told = {key: getattr(recipe.card, key) for key in own.get("card", {})}
            card = replace(replace(recipe.card, training_data=(), limits=(), notice=""), **told)
            recipe = replace(recipe, sources=(), card=card)
        if not (datasets or recipe.sources):
            raise InputError(
                f"The recipe {recipe.name} has no data of its own. "
                "Give your scored nights with --data DIR."
            )
        if parent:
            recipe = starting_from(recipe, parent.recipe, own, changed_settings(changes))
            recipe = (
                at_one_rate(recipe)
                if datasets or "learning_rate" in own.get("training", {})
                else recipe
            )
        elif recipe.training.rehearsal:
            raise InputError(
                "training.rehearsal keeps a model close to its parent. Name that with --init."
            )
        if recipe.conditioning == "published" and not FAMILIES[recipe.network].published:
            log.warning(
                '%s is our own design, so conditioning = "published" changes nothing',
                recipe.network,
            )
        recipe.build()  # refuse a wrong [model] before the nights are conditioned
        teachers = [Teacher(name, recipe).recipe for name in recipe.training.teachers]
        inputs = [checkpoint_path(name) for name in filter(None, [init, *recipe.training.teachers])]
        inputs += [file for dataset in datasets for file in dataset.files]
        return Job(recipe, own, datasets, parent, teachers, inputs)

    def writing_to(self, folder: Path, command: str, ranks: Ranks, *, force: bool) -> "Job":
        """The job, with the recipe of the run that the folder holds, if it holds this one."""
        if ranks.leads or not force:
            prepare_folder(folder, command, self.inputs, force=force)
        ranks.wait()
        first_run = folder / "fold-1" if command == "crossval" else folder
        return replace(self, recipe=recipe_to_continue(first_run, self.recipe, self.own))

    @property
    def nights(self) -> list[ScoredNight]:
        return [night for dataset in self.datasets for night in dataset.nights]

    def conditioned(self, cache: Path | None, n_processes: int | None, ranks: Ranks) -> Cached:
        conditioning, training = self.recipe.resolved_conditioning(), self.recipe.training
        if self.datasets:
            nights, n_processes = (
                recorded_nights(self.nights, conditioning),
                n_processes or usable_cores(),
            )
        else:
            nights, n_processes = (
                recipe_nights(self.recipe),
                1,
            )  # their readers are closures, which do not pickle
        cache = cache or cache_folder("nights")
        if not ranks.leads:
            ranks.wait()
        cached = cache_nights(nights, conditioning, cache, n_processes, shown=ranks.leads)
        rehearsal = (
            cache_nights(rehearsal_nights(conditioning), conditioning, cache)
            if training.rehearsal
            else []
        )
        if ranks.leads:
            ranks.wait()
        if not cached:
            raise InputError(
                f"None of the {len(nights)} nights could be used. The lines above say why."
            )
        if training.trim_wake_minutes:
            cached = [trim_wake(night, training.trim_wake_minutes) for night in cached]
        usable = _among(self.nights, [night.night.name for night in cached])
        return Cached(
            cached, rehearsal, n_processes, {name_of(night): digest_of(night) for night in usable}
        )

    def split(self, cached: Cached, fold: Fold | None = None) -> Prepared:
        part_of = split_subjects(
            [night.night for night in cached.nights], self.recipe.training.validation_share, fold
        )
        parts: dict[str, list[CachedNight]] = {"train": [], "validation": [], "test": []}
        for night in cached.nights:
            parts[part_of[night.night.cohort, night.night.subject]].append(night)
        log.info(
            "nights: %s", ", ".join(f"{len(members)} {part}" for part, members in parts.items())
        )
        if (classes := max((class_count(night.stages) for night in parts["train"]), default=5)) < 5:
            log.info(
                "no night teaches more than %d classes, so the model will answer in those", classes
            )
        names = {part: [night.night.name for night in members] for part, members in parts.items()}
        used = [
            replace(dataset, nights=_among(dataset.nights, names["train"]))
            for dataset in self.datasets
        ]
        parent = self.parent.recipe if self.parent else None
        provenance = Provenance(
            [dataset for dataset in used if dataset.nights],
            parent,
            "name" in self.own,
            self.teachers,
            classes,
        )
        return Prepared(
            Cohort(
                parts["train"],
                parts["validation"],
                self.recipe.source_weights(),
                rehearsal=cached.rehearsal,
            ),
            names,
            provenance,
            cached.n_cores,
            cached.digests,
        )

    def train(self, prepared: Prepared, folder: Path, ranks: Ranks) -> Checkpoint:
        trained = train_model(self.recipe, prepared, folder, ranks, self.parent)
        if ranks.leads and (tested := self.tested(prepared)):
            write_manifest(folder / TEST_FILE, tested)
        return trained

    def tested(self, prepared: Prepared) -> list[ScoredNight]:
        return _among(self.nights, prepared.parts["test"])


def _among(nights: Sequence[ScoredNight], names: Sequence[str]) -> list[ScoredNight]:
    wanted = set(names)
    return [night for night in nights if name_of(night) in wanted]
