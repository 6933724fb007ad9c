"""Rules that detect an EEG or EOG with no brain activity in it. The first that holds decides.

`python tools/fit_quality.py` sets these limits from the training recordings and simulated faults.
`conditioning.brain.BrainFeatures` says what each feature is.
"""

from dataclasses import dataclass, field

from sleeprt.sleep.verdicts import Fault


@dataclass(frozen=True, eq=False)
class Rule:
    quality: str
    fault: Fault
    above: dict[str, float] = field(default_factory=dict)
    below: dict[str, float] = field(default_factory=dict)

    def holds_for(self, features: object) -> bool:
        for name, limit in self.above.items():
            if not getattr(features, name) > limit:
                return False
        return all(getattr(features, name) < limit for name, limit in self.below.items())


BRAIN_RULES = (
    Rule("unusable", Fault.DRIFT, {"drift_ratio": 4.5, "n_epochs": 1}),
    Rule(
        "unusable",
        Fault.HEARTBEAT,
        {"mean_to_median_energy": 1.71, "n_epochs": 1},
        {"level_variation": 0.564, "repetition": 0.99},
    ),
    Rule("unusable", Fault.SLOW_WAVE, {}, {"beta_delta_ratio": -7.2}),
    Rule(
        "unusable",
        Fault.SLOW_WAVE,
        {"repetition": 0.4, "spectral_misfit": 7, "n_epochs": 1},
        {"beta_delta_ratio": -4.5},
    ),
    Rule("unusable", Fault.PERIODIC, {"repetition": 0.504, "n_epochs": 1}),
    Rule(
        "unusable",
        Fault.OPEN_INPUT,
        {"featureless_epochs": 9, "n_epochs": 2},
        {"level_variation": 0.655, "kurtosis": 1.08, "spectral_bump": 1.24},
    ),
    Rule(
        "unusable",
        Fault.OPEN_INPUT,
        {"featureless_epochs": 10},
        {"level_variation": 0.235, "kurtosis": 1.12, "spectral_bump": 1.8},
    ),
    Rule(
        "degraded",
        Fault.FEATURELESS,
        {"n_epochs": 2},
        {"level_variation": 0.198, "kurtosis": 1.12, "spectral_bump": 1.65},
    ),
    Rule(
        "degraded",
        Fault.FEATURELESS,
        {"featureless_epochs": 0, "n_epochs": 2},
        {"colour_variation": 0.36, "kurtosis": 1.12, "spectral_bump": 1.9},
    ),
    Rule(
        "degraded",
        Fault.FEATURELESS,
        {"n_epochs": 2},
        {"colour_variation": 0.36, "kurtosis": 1.09, "spectral_bump": 1.5},
    ),
    Rule(
        "degraded",
        Fault.ECG_ARTEFACT,
        {"kurtosis": 1.8, "spectral_misfit": 4.5, "repetition": 0.3, "n_epochs": 1},
        {"level_variation": 0.6},
    ),
    Rule(
        "degraded",
        Fault.ECG_ARTEFACT,
        {"kurtosis": 2.29, "spectral_misfit": 4.5, "beta_delta_ratio": -1.5, "n_epochs": 1},
        {"level_variation": 0.708},
    ),
    Rule(
        "degraded",
        Fault.ECG_ARTEFACT,
        {"mean_to_median_energy": 1.22, "n_epochs": 1},
        {"level_variation": 0.456},
    ),
    # Two epochs are too few to name an open input, so a new lead is in doubt until it shows that it
    # is none.
    Rule(
        "degraded",
        Fault.UNPROVEN,
        {},
        {
            "level_variation": 0.31,
            "kurtosis": 1.19,
            "colour_variation": 0.44,
            "spectral_bump": 1.95,
            "n_epochs": 3,
        },
    ),
)
# Only EEG is checked for a missing band: EOG is often low-passed, and loses nothing by it.
EEG_RULES = (
    *BRAIN_RULES,
    Rule("degraded", Fault.MISSING_BAND, {}, {"beta_slope": -7, "beta_theta_ratio": -4}),
    Rule("degraded", Fault.MISSING_BAND, {}, {"beta_theta_ratio": -6}),
)
