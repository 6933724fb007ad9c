"""A training run from its prepared nights to a model: one network, or each member of
an ensemble.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch

from sleeprt.base import Floats, InputError, tracked
from sleeprt.sleep import Conditioning
from sleeprt_train.checkpoint import MODEL_FILE, Checkpoint, weights_digest
from sleeprt_train.corpus.kinds import corpus_nights
from sleeprt_train.data.cache import CachedNight, embed_night
from sleeprt_train.data.night import Night
from sleeprt_train.networks.base import Network, Standardise
from sleeprt_train.networks.ppg_crnn import PpgCrnn
from sleeprt_train.recipe import Recipe
from sleeprt_train.training.plan import claim_folder
from sleeprt_train.training.provenance import Provenance
from sleeprt_train.training.ranks import Ranks
from sleeprt_train.training.trainer import Cohort, Trainer

_MOST_NIGHTS_IN_MEMORY = 4


@dataclass(frozen=True)
class Prepared:
    cohort: Cohort
    parts: dict[str, list[str]]  # the names of the nights in train, validation and test
    provenance: Provenance
    n_cores: int
    digests: dict[str, str] = field(
        default_factory=dict
    )  # by name, of each of the user's nights and its scoring


def recipe_nights(recipe: Recipe) -> list[Night]:
    return corpus_nights(recipe.sources, recipe.resolved_conditioning())


def train_model(
    recipe: Recipe, prepared: Prepared, folder: Path, ranks: Ranks, init: Checkpoint | None = None
) -> Checkpoint:
    """Train into `folder`, or carry on with the same run if it is there."""
    claim_folder(folder, recipe, prepared.parts, prepared.digests, ranks, init)
    if recipe.network == "psg_ensemble" and not recipe.training.teachers:
        return _train_members(recipe, prepared, folder, ranks, init)
    torch.manual_seed(recipe.training.seed)
    network, cohort = recipe.build(), prepared.cohort
    if init:
        network.load_state_dict(init.weights)
    elif network.standardise:
        _fit_standardise(network.standardise, cohort.train, recipe.resolved_conditioning())
    if recipe.training.freeze_encoder:
        cohort = _embedded(prepared, *_frozen_encoder(network, has_weights=init is not None))
    elif network.spectrogram and not network.standardise:  # it has no weights, so once is enough
        power = network.spectrogram.power
        name = f"spectra{network.spectrogram.n_bands}"
        cohort = _embedded(prepared, lambda signals: power(torch.from_numpy(signals)).numpy(), name)
    return Trainer(prepared.provenance.stamped(recipe), network, cohort, folder, ranks).run()


def member_recipe(ensemble: Recipe, member: dict[str, float]) -> Recipe:
    shape = {key: value for key, value in member.items() if key != "learning_rate"}
    training = replace(
        ensemble.training,
        learning_rate=member.get("learning_rate", ensemble.training.learning_rate),
    )
    return replace(ensemble, network="psg_cnn", model=shape, training=training)


def assemble(recipe: Recipe, members: Sequence[Checkpoint]) -> Checkpoint:
    shapes = [
        {**member.recipe.model, "learning_rate": member.recipe.training.learning_rate}
        for member in members
    ]
    weights = {
        f"members.{at}.{name}": value
        for at, member in enumerate(members)
        for name, value in member.weights.items()
    }
    scores = {
        f"member {at + 1} {name}": value
        for at, member in enumerate(members)
        for name, value in member.scores.items()
    }
    return Checkpoint(replace(recipe, model={"members": shapes}), weights, scores)


def _train_members(
    recipe: Recipe, prepared: Prepared, folder: Path, ranks: Ranks, init: Checkpoint | None
) -> Checkpoint:
    recipe.build()  # refuse a wrong [model] before hours of training
    members = []
    for at, member in enumerate(recipe.model["members"]):
        own, start = member_recipe(recipe, member), None
        if init:
            prefix = f"members.{at}."
            start = Checkpoint(
                own,
                {
                    k.removeprefix(prefix): v
                    for k, v in init.weights.items()
                    if k.startswith(prefix)
                },
            )
        members.append(train_model(own, prepared, folder / f"member-{at + 1}", ranks, start))
    ensemble = assemble(prepared.provenance.stamped(recipe), members)
    if ranks.leads:
        ensemble.save(folder / MODEL_FILE)
    return ensemble


def _fit_standardise(
    standardise: Standardise, nights: Sequence[CachedNight], conditioning: Conditioning
) -> None:
    moments = np.zeros((3, len(conditioning.roles)))
    for night in nights:
        table = night.epochs(0, len(night.stages))
        signal = table["signal"]
        squares = np.einsum("ers,ers->r", signal, signal, dtype=float)
        moments += [
            table["present"].sum(axis=0) * signal.shape[-1],
            signal.sum((0, 2), dtype=float),
            squares,
        ]
    mean, square = moments[1:] / np.maximum(moments[0], 1)
    standardise.mean[:, 0] = torch.tensor(mean)
    standardise.sd[:, 0] = torch.tensor(np.where(moments[0] > 0, np.sqrt(square - mean**2), 1))


def _frozen_encoder(
    network: Network, *, has_weights: bool
) -> tuple[Callable[[Floats], Floats], str]:
    if not (isinstance(network, PpgCrnn) and has_weights):
        raise InputError(
            "training.freeze_encoder needs a ppg_crnn, and trained weights from --init."
        )
    encoder = network.encoder.eval().requires_grad_(False)

    def encode(signal: Floats) -> Floats:
        prepared = network.prepared(torch.from_numpy(signal)[:, None], torch.ones(len(signal), 1))
        return encoder.embed(prepared)[0].numpy()

    return encode, weights_digest(encoder.state_dict())


def _embedded(prepared: Prepared, encode: Callable[[Floats], Floats], encoder_id: str) -> Cohort:
    cohort = prepared.cohort

    def embed(nights: Sequence[CachedNight]) -> list[CachedNight]:
        pool = ThreadPoolExecutor(min(prepared.n_cores, _MOST_NIGHTS_IN_MEMORY))
        try:
            embedded = pool.map(lambda night: embed_night(night, encode, encoder_id), nights)
            return [next(embedded) for _ in tracked(nights, "encoding nights")]
        finally:
            pool.shutdown(cancel_futures=True)

    return Cohort(
        embed(cohort.train),
        embed(cohort.validation),
        cohort.group_weights,
        True,
        embed(cohort.rehearsal),
    )
