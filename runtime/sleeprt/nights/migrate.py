"""What earlier releases stored, in today's form. No other file knows of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sleeprt.base.arrays import Floats
from sleeprt.base.state import Facts
from sleeprt.conditioning.brain import N_EVIDENCE
from sleeprt.conditioning.history import NO_GRACE_EPOCHS
from sleeprt.sleep.kinds import DERIVED_ROLES, ECG
from sleeprt.sleep.results import Epoch, epoch_from_dict
from sleeprt.sleep.sleeps import BEDTIME_EPOCHS, PARTING_EPOCHS
from sleeprt.sleep.verdicts import GAP, OK, Fault, LeadVerdict, Verdict, Verdicts

# The first release did not write down whether a model was bundled, and a user's own can have the
# same name.
_FIRST_BUNDLED_SHA256 = (
    "4220731e055ef87fffb4bfdcd36c9c58ff1877557fe22480221788961d9f6d49",
    "b7bb850f742ca914f40fc6de5d84f132aef238a03c0d9043bffe33c93f02eb02",
    "8fccbc11442821ac0502fa596906deb3d8385f7a491e546175774ac117d0b325",
    "4bdf7f4cfe275fee87b69d64cc9bfa2df9eb4629d6569947479e6d2c6a7389f7",
)


def run_settings(stored: Facts) -> Facts:
    """A `run.json`, with every key that today's has.

    `lights_s` is None where they were not stored.
    """
    model = stored["model"]
    # An engine's digest differs from device to device, so it cannot be looked up.
    was_bundled = model["sha256"] in _FIRST_BUNDLED_SHA256 or stored["backend"] == "tensorrt"
    defaults: Facts = {
        "models": [{"name": model["name"], "sha256": model["sha256"], "first_epoch": 0}],
        "source_path": None,
        "lights_s": None,
        "utc_offset_s": None,
        "limits": [],
        "participant": None,
        "bed": None,
        "rate_hz": None,
        "awake_before": False,
        "electrodes": {},
    }
    settings = {"triggers": [], "cues": [], "seed": 0} | stored["settings"]
    return defaults | stored | {"model": {"bundled": was_bundled} | model, "settings": settings}


def electrodes_of(label: str, labels: Sequence[str]) -> list[str]:
    """The channels of a lead, for a run that stored only the lead's label."""
    parts = [label] if label in labels else label.split(" minus " if " minus " in label else "+")
    return [
        part if part in labels else part.rpartition(" (")[0] or part for part in parts
    ]  # as in "C4 (uV)"


def verdicts_from_reason(epoch: Epoch, labels: Mapping[str, str]) -> Verdicts:
    """The first two releases kept only the text of `reason`: `label: fault`, joined by
    semicolons.
    """
    reason = f"; {epoch.reason}; "
    leads = []
    for role, first in labels.items():
        label = reason.partition(f"; {first}: replaced by ")[2].partition("; ")[0] or first
        fault = next((fault for fault in Fault if f"; {label}: {fault.value}; " in reason), None)
        verdict = Verdict(epoch.quality, fault) if fault else OK
        if role != ECG.name:  # it only served to clean the others
            leads.append(LeadVerdict(role, label, GAP if epoch.quality == "gap" else verdict))
    return Verdicts(epoch.index, leads)


def run_state(facts: Facts, arrays: Mapping[str, Floats], settings: Facts) -> Facts:
    """A run folder's `state.npz`.

    Format 1 kept its arrays apart, under names such as `scale.eeg`.
    """
    if facts["format"] > 1:
        return facts
    model_sha256 = facts.get("model_sha256") or settings["models"][0]["sha256"]
    return {
        "model_sha256": model_sha256,
        "clock": facts["clock"],
        "pipeline": _between_epochs(facts, arrays),
    }


def saved_stager(facts: Facts) -> Facts:
    if facts["format"] > 1:
        return facts
    old = facts["pipeline"]
    renamed = {
        "hops": "n_hops",
        "counted": "n_counted",
        "stamped": "is_stamped",
        "trust_stamps": "trusts_stamps",
    }
    pipeline = _between_epochs(old, old["arrays"]) | {
        "timelines": [{renamed.get(key, key): value for key, value in old["timeline"].items()}],
        "watch": _watch(old["watch"]),
        "cues": old["cues"],
    }
    cue_keys = ("cue", "at_s", "sham", "sound")
    return {
        "arguments": facts["arguments"],
        "leads": old["leads"],
        "columns": old["columns"],
        "pipeline": pipeline,
        "pushed": _pushed(facts["parts"]),
        "cues": [
            dict(zip(cue_keys, cue, strict=True)) for cue in facts["parts"]["decided_cues"]["cues"]
        ],
    }


def _between_epochs(facts: Facts, arrays: Mapping[str, Floats]) -> Facts:
    by_role: dict[str, dict[str, Floats]] = {}
    for key, values in arrays.items():
        part, _, role = key.partition(".")
        by_role.setdefault(role, {})[part] = values
    leads = {role: _lead(parts) for role, parts in by_role.items() if "scale" in parts}
    derived = {role: _derived(parts) for role, parts in by_role.items() if role in DERIVED_ROLES}
    # No clock was kept, so the night is taken to be under way.
    clock = {"n_counted": BEDTIME_EPOCHS, "n_until_parting": PARTING_EPOCHS}
    model = {
        "memory": arrays.get("state"),
        "was_asleep": bool(arrays.get("was_asleep", False)),
        "clock": clock,
    }
    still_open = [{"epoch": vars(epoch_from_dict(line))} for line in facts["revision"]["open"]]
    return {
        "next_epoch": facts["next_epoch"],
        "conditioner": {"leads": leads, "derived": derived},
        "model": model,
        "revision": facts["revision"] | {"open": still_open},
        "triggers": facts.get("triggers", {}),
    }


def _lead(parts: Mapping[str, Floats]) -> Facts:
    place, failing = map(float, parts.get("lead", (0, 0)))
    histories: list[Facts] = []
    while f"record{(at := len(histories))}" in parts:
        history = {
            "evidence": [row for row in parts[f"record{at}"] if len(row) == N_EVIDENCE],
            "n_featureless": int(parts.get(f"featureless{at}", NO_GRACE_EPOCHS)),
            "endings": list(parts.get(f"endings{at}", ())),
            "was_stuck": bool(parts.get(f"stuck{at}", False)),
        }
        histories.append(history)
    return {
        "place": int(place),
        "failing": failing,
        "histories": histories,
        "n_good_epochs": list(map(int, parts.get("sound", ()))),
        "previous": parts.get("previous"),
        "scale": {"amplitudes": parts["scale"].tolist()},
        "first_scale": {"amplitudes": list(map(float, parts.get("lent", ())))},
        "ecg": {"moments": parts.get("ecg")},
    }


def _derived(parts: Mapping[str, Floats]) -> Facts:
    value, n_epochs = parts["steady"].tolist()
    return {**parts, "steady_value": value, "n_steady_epochs": int(n_epochs)}


def _watch(old: Facts) -> Facts:
    def look(stored: Facts | None) -> list[Any] | None:
        return [stored["at_s"], stored["fault"], stored["rise"]] if stored else None

    leads = {
        name: {
            "fast": lead["fast"] | {"levels": lead["fast"]["levels"].tolist()},
            "look": look(lead["look"]),
        }
        for name, lead in old["leads"].items()
    }
    waiting = [
        [
            seen["at_s"],
            "cue" in seen,
            order,
            seen.get("cue") or seen["lead"],
            look(seen.get("look")),
            seen.get("wave"),
        ]
        for order, seen in enumerate(old["seen"])
        if seen.get("in_use", True)
    ]
    return old | {
        "leads": leads,
        "waiting": waiting,
        "n_seen": len(old["seen"]),
        "trusted_roles": old["sound_roles"],
    }


def _pushed(parts: Facts) -> Facts:
    def held_columns(arrays: Mapping[str, Floats]) -> list[Facts]:
        n_columns = sum(key.startswith("rows") for key in arrays)
        return [
            {"rows": arrays[f"rows{at}"], "gaps_s": arrays[f"gaps{at}"]} for at in range(n_columns)
        ]

    faults, packets, opening = parts["stamp_faults"], parts["packets"], parts["opening"]
    kept = {key: [] if packets[key] is None else [packets[key]] for key in ("samples", "stamps")}
    intake = faults | {
        "muse": faults["muse"] | {"drift": faults["muse"]["bend"]},
        "packets": packets | kept,
    }
    intake["resends"] |= {"digests": np.asarray(faults["resends"]["digests"], np.int64)}
    pushed = {
        "intake": intake,
        "is_unit_known": opening["is_over"],
        "held": [opening["held"]] if opening["held"] else [],
        "given": opening["given"],
    }
    if motion := parts.get("motion"):
        intake |= {"motion": held_columns(motion["held"]), "n_joined": motion["n_joined"]}
    if rows := parts.get("rows"):
        origin_s, n_given, last_s, offset_s = rows["evener"]["clock"].tolist()
        grid = {
            "origin_s": origin_s,
            "n_given": int(n_given),
            "last_s": last_s,
            "offset_s": offset_s,
        }
        intake["grid"] = grid | {"held": held_columns(rows["evener"])}
        last_row_s, _, has_stepped = rows["clock"].tolist()
        pushed |= {"last_row_s": last_row_s, "is_unit_known": bool(has_stepped)}
    return pushed
