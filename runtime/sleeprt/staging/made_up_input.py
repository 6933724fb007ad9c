"""A made-up signal, for timing a model and comparing backends. It is nobody's sleep."""

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.kinds import ACTIVITY, BEATS, KINDS, kind_of
from sleeprt.base.limits import TRACE_HZ
from sleeprt.models.loading import Model, card_of
from sleeprt.sources.source import Block, Channel
from sleeprt.staging.building import build_pipeline
from sleeprt.staging.model_choice import Chooser
from sleeprt.staging.pipeline import Pipeline
from sleeprt.staging.request import Settings

_SLOW_KINDS = {"heart": BEATS.name, "motion": ACTIVITY.name}


def probe_pipeline(model: Model, n_roles: int | None = None) -> tuple[Pipeline, list[Block]]:
    """A pipeline on the model's first roles, and a few epochs to feed it over and over."""
    roles = card_of(model).conditioning.roles[:n_roles]
    is_pulse = KINDS[kind_of(roles[0])].check == "pulse"
    is_of_heart = card_of(model).is_of_heart
    rate_hz = int(TRACE_HZ) if is_of_heart else 64 if is_pulse else 256
    kinds = [_SLOW_KINDS.get(role, "") for role in roles]
    channels = [Channel(role, rate_hz, kind=kind) for role, kind in zip(roles, kinds, strict=True)]
    choice = Chooser(model, {kind or role: role for role, kind in zip(roles, kinds, strict=True)}).choose(channels)
    rng = np.random.default_rng(0)

    def epoch() -> Floats:
        n_samples = 30 * rate_hz
        noise = rng.normal(size=(n_samples, len(roles)))
        # A heart must vary, and an EEG wax and wane, or each is rightly refused as a test signal.
        if is_pulse:
            rhythm = np.exp(np.sin(np.cumsum(rng.normal(0.11, 0.02, n_samples))))
        else:
            rhythm = np.sin(np.cumsum(rng.normal(0.25, 0.1, n_samples))) * rng.uniform(0, 1, 30).repeat(rate_hz)
        signal: Floats = 30 * rhythm[:, None] + noise.cumsum(axis=0) + noise
        for column, kind in zip(signal.T, kinds, strict=True):
            if kind == BEATS.name:
                column[:] = rng.normal(1000, 30, 30).repeat(rate_hz)
            elif kind:
                column[:] = rng.choice((0, 0, 2)) / rate_hz
        return signal

    blocks = [Block(tuple(range(len(roles))), epoch()) for _ in range(8)]
    return build_pipeline(choice, channels, Settings()), blocks
