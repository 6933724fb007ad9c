"""EEG training nights: simulated ones, and ones put together from scattered real epochs.

The UCD nights hold only W and N3, and say so: the loss compares only those two.
"""

from functools import partial
from pathlib import Path

import numpy as np

from sleeprt.base import Floats, Ints
from sleeprt.sleep import N3, Conditioning, W
from sleeprt_sim.body import simulate_signals
from sleeprt_train.corpus import fragments
from sleeprt_train.corpus.fragments import CINC_BLOCKS
from sleeprt_train.corpus.public import public_files, stretch_of_night
from sleeprt_train.corpus.splicing import BACK, CHIN, EYE, Splicer
from sleeprt_train.data.night import Night, Scored, in_memory

_EEG_SITES = {
    "central": 0.38,
    "frontal": 0.17,
    "midline": 0.13,
    "forehead": 0.14,
    "occipital": 0.1,
    "parietal": 0.08,
}
_LYING_AWAKE_SHARE = 0.25  # of spliced nights begin with a long wait for sleep
_EVENING_SHARE = 0.15  # of simulated ones are awake for a third of their length, or all of it
_WAKES = ("none", "eye", "borrowed", "awake")


def _rate_for(conditioning: Conditioning) -> int:
    return 80 if conditioning.rate_hz < 80 else 200


def _lying_awake(rng: np.random.Generator, epochs: int, n_awake: int | np.integer) -> Ints:
    return np.concatenate((np.full(n_awake, W), stretch_of_night(rng, epochs, at_onset=True)))[
        :epochs
    ]


def simulated(
    conditioning: Conditioning, nights: int, epochs: int, one_eeg: float = 0.0
) -> list[Night]:
    """`one_eeg` is the share of nights with no other channel."""

    def read(seed: int) -> Scored:
        rng = np.random.default_rng([1, seed])
        sites = rng.choice(list(_EEG_SITES), 2, p=list(_EEG_SITES.values())).tolist()
        eyes = rng.permutation(["left_eye", "right_eye"]).tolist()
        places = dict(
            zip(("eeg", "eeg2", "eog", "eog2", "emg"), (*sites, *eyes, "chin"), strict=True)
        )
        places = {
            role: places[role]
            for role in conditioning.roles[: 1 if rng.random() < one_eeg else None]
        }
        stages = stretch_of_night(rng, epochs)
        if rng.random() < _EVENING_SHARE:
            stages = _lying_awake(rng, epochs, rng.integers(epochs // 3, 3 * epochs // 2))
        signals = simulate_signals(rng, stages, list(places.values()), _rate_for(conditioning))
        return in_memory(dict(zip(places, signals, strict=True)), _rate_for(conditioning), stages)

    identity = f"{epochs} {one_eeg}"
    return [
        Night(f"sleeper {n}", "simulated", str(n), identity, partial(read, n))
        for n in range(nights)
    ]


def _stages_to_splice(
    rng: np.random.Generator, epochs: int, *, with_wake: bool, evened: float
) -> Ints:
    """Always in a real order.

    From stages at random, a network learns that quiet wake may turn into REM.
    """

    def stretch() -> Ints:
        stages = np.zeros(0, int)
        while len(stages) < epochs:
            more = stretch_of_night(rng, epochs if with_wake else 2 * epochs)
            stages = np.concatenate((stages, more if with_wake else more[more != W]))
        return stages[:epochs]

    if rng.random() < evened:
        return max(
            (stretch() for _ in range(8)),
            key=lambda stages: float(np.sqrt(np.bincount(stages)).sum()),
        )
    if with_wake and rng.random() < _LYING_AWAKE_SHARE:
        return _lying_awake(rng, epochs, rng.integers(epochs // 5, epochs // 2))
    return stretch()


def _cinc_night(
    conditioning: Conditioning, seed: int, epochs: int, wake: str, one_eeg: float, evened: float
) -> Scored:
    rng = np.random.default_rng([2, seed, *wake.encode()])
    stages = _stages_to_splice(rng, epochs, with_wake=wake != "none", evened=evened)
    splicer = Splicer(rng, stages, seed % CINC_BLOCKS, _rate_for(conditioning))
    eye, alone = splicer.from_minutes(EYE), rng.random() < one_eeg
    if wake == "eye":
        role = rng.choice(
            [role for role in ("eeg", "eeg", "eeg2", "eog", "eog2") if role in conditioning.roles]
        )
        signals = {"eeg" if alone else role: eye}
    else:
        back = splicer.from_minutes(BACK)
        if rng.random() < (0.6 if alone else 0.3):
            splicer.add_central_events(back)
        if wake != "none":
            (splicer.borrow_from_patient if wake == "borrowed" else splicer.borrow_from_awake)(back)

        def blend() -> Floats:
            """Mixtures of the back and the front of the head stand in for the
            derivations between.
            """
            angle = 0.0 if rng.random() < 0.5 else rng.uniform(-0.8, 1.0)
            mixed: Floats = np.cos(angle) * back + np.sin(angle) * eye
            return mixed

        signals = {"eeg": blend()}
        if not alone:
            signals["eog2" if "eog2" in conditioning.roles and seed % 3 == 0 else "eog"] = eye
            signals |= (
                {"eeg2": blend()} if "eeg2" in conditioning.roles and rng.random() < 0.3 else {}
            )
    signals |= {} if alone else {"emg": splicer.from_minutes(CHIN)}
    # A recording must have its main EEG to be read at all; a flat one is judged absent.
    signals = {"eeg": np.zeros_like(eye)} | signals
    return in_memory(
        {role: each.ravel() for role, each in signals.items()}, _rate_for(conditioning), stages
    )


def cinc(
    conditioning: Conditioning,
    nights: int,
    epochs: int,
    wake: str = "none",
    one_eeg: float = 0.0,
    evened: float = 0.5,
) -> list[Night]:
    """The study's waking minutes have no EEG, so `wake` says where wake comes from.

    It is `none`, `eye` (the study's EOG stands in), `borrowed` (UCD patients) or `awake` (waking
    volunteers). `evened` is the share of nights that are picked for having all stages in like
    amounts.
    """
    if wake not in _WAKES:
        raise TypeError(f"wake must be one of {', '.join(_WAKES)}")
    fragments.cinc_minutes()
    return [
        Night(
            f"cinc {n}",
            "cinc",
            str(n % CINC_BLOCKS),
            f"{epochs} {wake} {one_eeg} {evened}",
            partial(_cinc_night, conditioning, n, epochs, wake, one_eeg, evened),
        )
        for n in range(nights)
    ]


def ucddb(
    conditioning: Conditioning, nights: int, epochs: int, every_patient: bool = True
) -> list[Night]:
    """With `every_patient`, also those whom the validation panel needs left out."""

    def read(path: Path, seed: int) -> Scored:
        patient = fragments.ucddb_patient(path)
        start = np.random.default_rng([3, seed]).integers(max(1, len(patient.stages) - epochs))
        taken = slice(start, start + epochs)
        return in_memory(
            {"eeg": patient.epochs[taken].ravel()}, fragments.UCDDB_RATE_HZ, patient.stages[taken]
        )

    paths = (
        public_files("ucddb_wake_n3/*.npz")
        if every_patient
        else fragments.ucddb_paths(left_out=False)
    )
    chosen = [paths[n % len(paths)] for n in range(nights)]
    return [
        Night(
            f"ucddb {n}",
            "ucddb",
            path.stem,
            f"{path.stem} {epochs}",
            partial(read, path, n),
            allowed=(W, N3),
        )
        for n, path in enumerate(chosen)
    ]


def awake(conditioning: Conditioning, nights: int, epochs: int) -> list[Night]:
    """Waking people as they were recorded.

    A headband's other leads fill the other roles of an EEG.
    """

    def read(path: Path, seed: int) -> Scored:
        rng = np.random.default_rng([7, seed])
        roles = [role for role in conditioning.roles if role.startswith("eeg")][
            : rng.integers(1, 3)
        ]
        leads, (rate_hz, *_) = zip(*(fragments.awake_lead(rng, path) for _ in roles), strict=True)
        rate_hz = round(rate_hz * rng.uniform(0.9, 1.08))
        starts = rng.integers(len(leads[0]) - 30 * rate_hz, size=epochs)
        rows = (starts[:, None] + np.arange(30 * rate_hz)).ravel()
        return in_memory(
            {role: lead[rows] for role, lead in zip(roles, leads, strict=True)},
            rate_hz,
            np.full(epochs, W),
        )

    paths = fragments.awake_paths()
    chosen = [paths[n % len(paths)] for n in range(nights)]
    return [
        Night(f"awake {n}", "awake", path.stem, f"{path.stem} {epochs}", partial(read, path, n))
        for n, path in enumerate(chosen)
    ]
