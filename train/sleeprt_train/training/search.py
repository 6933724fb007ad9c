"""TPE search over the published space of CNNs. Any number of workers can share one study."""

import logging
import math
from pathlib import Path

import optuna
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend
from optuna.trial import TrialState

from sleeprt.base import InputError
from sleeprt_train.checkpoint import MODEL_FILE, Checkpoint, load_checkpoint
from sleeprt_train.recipe import Recipe
from sleeprt_train.training.out_folder import STUDY_FILE
from sleeprt_train.training.plan import claim_folder
from sleeprt_train.training.ranks import Ranks
from sleeprt_train.training.run import Prepared, assemble, member_recipe, train_model
from sleeprt_train.training.trainer import Diverged

log = logging.getLogger(__name__)

N_MEMBERS = 5


def _suggest(trial: optuna.Trial, recipe: Recipe) -> dict[str, float]:
    space = recipe.search
    return {
        "blocks": trial.suggest_int("blocks", 1, space.most_blocks),
        "kernel": trial.suggest_int("kernel", 3, space.widest_kernel),
        "filters": trial.suggest_categorical("filters", list(space.filters)),
        "learning_rate": trial.suggest_float(
            "learning_rate", math.exp(-10), math.exp(-1), log=True
        ),
    }


def search(
    recipe: Recipe,
    prepared: Prepared,
    folder: Path,
    storage: str | None,
    n_trials: int,
    ranks: Ranks,
) -> Checkpoint:
    """Run until the study has `n_trials` finished trials, then join the best five by validation
    kappa.
    """
    if recipe.network != "psg_ensemble":
        raise InputError(
            f"tune searches the CNNs of psg_ensemble, and this recipe trains {recipe.network}. "
            "Use that recipe."
        )
    if not prepared.cohort.validation:
        raise InputError(
            "tune chooses by validation kappa, so it needs two subjects or more and a "
            "validation_share above 0."
        )
    claim_folder(folder, recipe, prepared.parts, prepared.digests, ranks)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    shared = storage or JournalStorage(JournalFileBackend(str(folder / STUDY_FILE)))
    study = optuna.create_study(
        storage=shared, study_name=recipe.name, direction="maximize", load_if_exists=True
    )

    while len(study.get_trials(states=[TrialState.COMPLETE, TrialState.PRUNED])) < n_trials:
        trial = study.ask()
        # Seeded by the trial, so that neither a second worker nor a restart repeats a suggestion.
        study.sampler = optuna.samplers.TPESampler(
            seed=recipe.training.seed * 100_000 + trial.number, constant_liar=True
        )
        member = _suggest(trial, recipe)
        try:
            trained = train_model(
                member_recipe(recipe, member), prepared, folder / f"trial-{trial.number}", ranks
            )
        except Diverged:
            study.tell(trial, state=TrialState.PRUNED)
            log.info("trial %d: diverged with %s", trial.number, member)
            continue
        kappas = [0.0 if math.isnan(kappa) else kappa for kappa in trained.scores.values()] or [
            -1.0
        ]
        study.tell(trial, sum(kappas) / len(kappas))
        log.info("trial %d: kappa %.3f with %s", trial.number, sum(kappas) / len(kappas), member)
    best = sorted(
        study.get_trials(states=[TrialState.COMPLETE]), key=lambda trial: -(trial.value or 0)
    )[:N_MEMBERS]
    if not best:
        raise InputError(f"All {n_trials} trials diverged. Ask for more with --trials.")
    members = [load_checkpoint(folder / f"trial-{trial.number}") for trial in best]
    ensemble = assemble(prepared.provenance.stamped(recipe), members)
    ensemble.save(folder / MODEL_FILE)
    return ensemble
