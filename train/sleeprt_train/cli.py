import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sleeprt.base import needing_extra, printable
from sleeprt.cli import options

if TYPE_CHECKING:  # --help must work without torch
    from sleeprt_train.checkpoint import Checkpoint

log = logging.getLogger(__name__)

shared_options = options.together(
    click.option(
        "--data",
        "paths",
        type=options.PATH,
        multiple=True,
        metavar="DIR|CSV",
        help=(
            "Scored nights: a folder or a manifest. Repeat it to mix cohorts. "
            "Default: the recipe's own."
        ),
    ),
    options.channels,
    options.scoring,
    click.option(
        "--out",
        type=options.PATH,
        metavar="DIR",
        help="Default: a folder in runs/. A run that is there already is resumed.",
    ),
    click.option(
        "--set",
        "changes",
        multiple=True,
        metavar="KEY=VALUE",
        help="Change the recipe, such as training.steps=500.",
    ),
    click.option(
        "--cache",
        type=options.PATH,
        metavar="DIR",
        help="For conditioned nights. Default: ~/.cache/sleeprt/nights.",
    ),
    click.option(
        "--jobs",
        type=click.IntRange(1),
        metavar="N",
        help="Processes that read nights. Default: all cores.",
    ),
    click.option(
        "--force", is_flag=True, help="Train afresh, in place of whatever run --out holds."
    ),
)
start_options = options.together(
    click.option("--init", metavar="NAME|PATH", help="Fine-tune a bundled model or a checkpoint."),
    click.option("--seed", type=click.IntRange(0), help="The same as --set training.seed=N."),
)


def with_seed(changes: Sequence[str], seed: int | None) -> list[str]:
    return [*changes, *([] if seed is None else [f"training.seed={seed}"])]


def use_one_thread() -> None:
    """Before torch is imported.

    On a busy machine its threads spin for each other, and train ten times slower.
    """
    os.environ.setdefault("OMP_NUM_THREADS", "1")


def _announce(trained: "Checkpoint", folder: Path) -> None:
    for name, value in trained.scores.items():
        click.echo(printable(f"{name}: {value:.3f}"))
    log.info("wrote %s. Next: sleeprt export %s", folder / "model.pt", folder)


@click.command()
@click.argument("recipe_name", metavar="RECIPE")
@shared_options
@start_options
@click.option(
    "--fold",
    metavar="K/N",
    help="Hold out the Kth of N groups of subjects, and list their nights in test.csv.",
)
def train(
    recipe_name: str,
    out: Path | None,
    changes: Sequence[str],
    cache: Path | None,
    jobs: int | None,
    force: bool,
    init: str | None,
    seed: int | None,
    fold: str | None,
    **data: Any,
) -> None:
    """Train a model on scored nights.

    RECIPE is a TOML file, or one of eeg_crnn, ppg_crnn, heart_gru, psg_resnet, psg_ensemble and
    psg_multi. Run the same command again to resume, or under torchrun for several GPUs.

    \b
    Examples:
      sleeprt train psg_resnet --data hmc/ --data boas/ --out runs/mine
      sleeprt train eeg_crnn --data nights/ --init eeg_crnn
    """
    use_one_thread()
    with needing_extra("train", "Training"):
        from sleeprt_train.data.split import Fold
        from sleeprt_train.training.job import Job, read_datasets
        from sleeprt_train.training.ranks import joined

    held_out = Fold.parse(fold) if fold else None
    job = Job.plan(recipe_name, with_seed(changes, seed), read_datasets(**data), init)
    folder = out or Path("runs") / job.recipe.name
    with joined() as ranks:
        job = job.writing_to(folder, "train", ranks, force=force)
        trained = job.train(job.split(job.conditioned(cache, jobs, ranks), held_out), folder, ranks)
    if ranks.leads:
        _announce(trained, folder)


@click.command()
@click.argument("recipe_name", metavar="[RECIPE]", default="psg_ensemble")
@shared_options
@click.option(
    "--trials",
    type=click.IntRange(1),
    default=50,
    metavar="N",
    help="Finished trials to reach, over all workers.",
)
@click.option(
    "--storage", metavar="URL", help="An Optuna database URL. Default: a journal file in --out."
)
def tune(
    recipe_name: str,
    out: Path | None,
    changes: Sequence[str],
    cache: Path | None,
    jobs: int | None,
    force: bool,
    trials: int,
    storage: str | None,
    **data: Any,
) -> None:
    """Search for CNNs by TPE, and join the best five in one model.

    Run the same command again to resume, or several times at once with one --out to share the work.

    \b
    Example:
      sleeprt tune psg_ensemble --data nights/ --trials 50 --out runs/search
    """
    use_one_thread()
    with needing_extra("train", "Tuning"):
        from sleeprt_train.training.job import Job, read_datasets
        from sleeprt_train.training.ranks import Ranks, local_device
        from sleeprt_train.training.search import search

    job, ranks = Job.plan(recipe_name, changes, read_datasets(**data)), Ranks(local_device())
    folder = out or Path("runs") / f"{job.recipe.name}-search"
    job = job.writing_to(folder, "tune", ranks, force=force)
    _announce(
        search(
            job.recipe,
            job.split(job.conditioned(cache, jobs, ranks)),
            folder,
            storage,
            trials,
            ranks,
        ),
        folder,
    )
