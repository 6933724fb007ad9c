"""What became of a night's cues.

The whole run counts, since a cue with the lights on was still given.
"""

from bisect import bisect_right
from collections import Counter
from typing import Any

from sleeprt.acting.cue_rules import CueRule
from sleeprt.acting.cues import AROUSED_WITHIN_S
from sleeprt.nights.night import Night
from sleeprt.sleep.stages import EPOCH_S


def cue_figures(night: Night, rule: CueRule) -> dict[str, Any]:
    given, stages = (
        night.given(rule.name),
        {e.index: e.stage for e in (*night.epochs, *night.outside_lights)},
    )
    times_s = [outcome.cue.at_s for outcome in given]
    by_stage = Counter(stages.get(int(at_s // EPOCH_S)) or "unscored" for at_s in times_s)

    def follows_a_cue(at_s: float) -> bool:
        return bisect_right(times_s, at_s) > bisect_right(times_s, at_s - AROUSED_WITHIN_S)

    return {
        "sham": rule.sham,
        "given": len(given),
        "played": sum(outcome.played is True for outcome in given),
        "dropped": dict(
            Counter(
                each.dropped for each in night.cues if each.cue.cue == rule.name and each.dropped
            )
        ),
        "by_stage": {name: by_stage[name] for name in (*night.classes, "unscored")},
        "arousals_after": None
        if night.arousals_s is None
        else sum(map(follows_a_cue, night.arousals_s)),
    }


def cue_rows(night: Night, *, blinded: bool = False) -> list[tuple[str, str]]:
    rows = []
    for rule in night.cue_rules:
        figures = cue_figures(night, rule)
        stages = ", ".join(
            f"{name} {count}" for name, count in figures["by_stage"].items() if count
        )
        causes = ", ".join(f"{cause} {count}" for cause, count in figures["dropped"].items())
        parts = [
            f"{figures['given']} {'sham' if rule.sham and not blinded else 'given'}"
            + (stages and f" ({stages})")
        ]
        if rule.sound and not (rule.sham or blinded):
            parts.append(f"{figures['played']} played by sleeprt")
        parts.append(
            f"{sum(figures['dropped'].values())} dropped"
            + (f" ({causes})" if causes and not blinded else "")
        )
        if figures["arousals_after"] is not None:
            parts.append(
                f"{figures['arousals_after']} arousal(s) within {AROUSED_WITHIN_S:g} s after a cue"
            )
        rows.append((str(rule), "; ".join(parts)))
    return rows
