import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sleeprt.base import InputError, needing_extra
from sleeprt.cli import options
from sleeprt.cli.evaluation_tables import (
    check_json_path,
    json_option,
    show_result,
    trim_wake_option,
)
from sleeprt.staging.request import Request, Settings
from sleeprt_export.crossval.protocols import CHANNELS, PROTOCOLS, WAKE_MINUTES, Protocol
from sleeprt_train.cli import shared_options, start_options, use_one_thread, with_seed

if TYPE_CHECKING:  # --help must work without torch
    from sleeprt_train.training.provenance import Dataset

log = logging.getLogger(__name__)

USUAL_FOLDS = 5


@click.command()
@click.argument("recipe_name", metavar="RECIPE")
@shared_options
@start_options
@click.option(
    "--folds",
    type=click.IntRange(2),
    metavar="N",
    help="Default: 5, or one for each person if that is fewer.",
)
@click.option(
    "--protocol",
    "protocol_name",
    type=click.Choice(list(PROTOCOLS), case_sensitive=False),
    help=(
        "Use a paper's subjects, channel, folds and wake trimming, and show its figures beside "
        "yours."
    ),
)
@trim_wake_option
@options.classes
@json_option
def crossval(
    recipe_name: str,
    out: Path | None,
    changes: Sequence[str],
    cache: Path | None,
    jobs: int | None,
    force: bool,
    init: str | None,
    seed: int | None,
    folds: int | None,
    protocol_name: str | None,
    trim_wake_minutes: int | None,
    classes: int,
    json_path: Path | None,
    **data: Any,
) -> int:
    """Cross-validate a recipe by person, through the same path as live.

    Each fold is trained, exported and scored, and all are pooled. A last model is then trained on
    all folds. Run the same command again to resume. With --init, it also says whether fine-tuning
    beat the parent.

    \b
    Examples:
      sleeprt crossval psg_resnet --data hmc/ --folds 5 --out runs/hmc
      sleeprt crossval eeg_crnn --data nights/ --init eeg_crnn
    """
    if not data["paths"]:
        raise InputError(
            "crossval needs scored nights. "
            "Give them with --data DIR, or get some with `sleeprt fetch`."
        )
    if protocol := PROTOCOLS.get(protocol_name or ""):
        fixed = {
            "--channels": (data["channels"], CHANNELS),
            "--trim-wake": (trim_wake_minutes, WAKE_MINUTES),
        }
        for flag, (given, due) in (
            fixed | {"--folds": (folds, protocol.n_folds), "--classes": (classes, 5)}
        ).items():
            if given not in (None, due):
                raise InputError(
                    f"--protocol {protocol_name} means {flag} {due!r}. Leave out one of the two."
                )
        trim_wake_minutes = WAKE_MINUTES
    use_one_thread()
    with needing_extra("train", "Cross-validation"):
        from sleeprt_export.crossval.folds import CrossValidation
        from sleeprt_train.training.job import Job, read_datasets
        from sleeprt_train.training.ranks import joined

    datasets = read_datasets(**data)
    job = Job.plan(
        recipe_name,
        with_seed(changes, seed),
        _narrowed(datasets, protocol) if protocol else datasets,
        init,
    )
    folder = out or Path("runs") / f"{job.recipe.name}-crossval"
    check_json_path(json_path, job.inputs, force=force)
    request = Request(settings=Settings(classes=classes))
    with joined() as ranks:
        job = job.writing_to(folder, "crossval", ranks, force=force)
        cached = job.conditioned(cache, jobs, ranks)
        if (n_people := len({night.night.subject for night in cached.nights})) < 2:
            raise InputError(
                "These nights are of one person, and folds need two or more. "
                "Give each a subject in a manifest."
            )
        n_folds = (
            min(protocol.n_folds, n_people) if protocol else folds or min(USUAL_FOLDS, n_people)
        )
        study = CrossValidation(job, cached, folder, ranks, request, trim_wake_minutes)
        if result := study.scored(n_folds):
            published = {"published": protocol.beside(result)} if protocol else {}
            show_result(result | published, json_path, night_summaries=False)
        study.train_on_all(result)
    return 2 if result and result["skipped"] else 0


def _narrowed(datasets: Sequence["Dataset"], protocol: Protocol) -> list["Dataset"]:
    narrowed = []
    for dataset in datasets:
        people = [(night, protocol.person_in(night.recording.name)) for night in dataset.nights]
        nights = [
            replace(night, subject=who, channels=CHANNELS, channels_on_offer=False)
            for night, who in people
            if who
        ]
        if not nights:
            raise InputError(
                f"{dataset.name} has no night of {protocol.title}. "
                "Get them with `sleeprt fetch sleep-edf`."
            )
        narrowed.append(replace(dataset, nights=nights))
    return narrowed
