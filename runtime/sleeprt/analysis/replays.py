"""Scored nights through the live path, and all the figures that `evaluate` and `crossval` give for
them.
"""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from sleeprt.analysis.acting import Acted, awakening_figures, cue_figures, trigger_figures
from sleeprt.analysis.cue_phases import Landings, landings_in
from sleeprt.analysis.evaluation import Comparison, compare, evaluation
from sleeprt.analysis.night_figures import limits_of_agreement, pairs_of, summaries
from sleeprt.analysis.scored_night import ScoredNight, night_digest, without_far_wake
from sleeprt.base.errors import InputError
from sleeprt.channels.named import parse_roles
from sleeprt.hypnograms.hypnogram import Hypnogram
from sleeprt.hypnograms.lights import Lights, lights_in
from sleeprt.models.loading import BUNDLED_NAMES, card_of, load_model
from sleeprt.nights.night import Night
from sleeprt.nights.replays import open_to_stage, stage_recordings
from sleeprt.sleep.card import Card
from sleeprt.sleep.stages import CLASS_NAMES
from sleeprt.staging.request import Request, Settings

log = logging.getLogger(__name__)

_UCD = "University College Dublin"


@dataclass(frozen=True)
class Replay:
    night: ScoredNight
    model: str
    comparison: Comparison
    acted: Acted
    summary: dict[str, Any]
    trim_wake_minutes: float | None = None


def replay_nights(
    nights: Sequence[ScoredNight],
    request: Request,
    jobs: int,
    trim_wake_minutes: float | None = None,
    groups: Mapping[ScoredNight, str] | None = None,
) -> list[Replay]:
    """A night that fails is reported and left out.

    Trimming wake does not affect summaries or triggers.
    """
    card_named = cache(lambda name: card_of(load_model(name, backend=request.backend)))
    if request.model != "auto":
        request.settings.resolved(card_named(request.model))  # a wrong model or trigger fails once

    def request_for(night: ScoredNight) -> Request:
        channels = night.channels
        if night.channels_on_offer and request.model != "auto":
            channels = night.channels_for(card_named(request.model).conditioning)
        elif night.channels_on_offer:
            offered, bundled = (
                parse_roles(channels),
                (card_named(name).conditioning for name in BUNDLED_NAMES),
            )
            channels = next(
                (night.channels_for(each) for each in bundled if each.roles[0] in offered), channels
            )
        return replace(
            request,
            channels=channels,
            rate_hz=night.rate_hz,
            settings=replace(request.settings, classes=5),
        )

    def readable() -> Iterator[tuple[ScoredNight, Hypnogram, Request]]:
        for night in nights:
            try:
                yield night, night.scoring(), request_for(night)
            except InputError as error:
                log.error("%s", error)

    scored, replays = list(readable()), []
    recordings, requests = (
        [str(night.recording) for night, _, _ in scored],
        [asked for _, _, asked in scored],
    )
    stageds = stage_recordings(recordings, requests, jobs) if scored else ()
    cards = {}
    for (night, scoring, asked), staged in zip(scored, stageds, strict=True):
        if staged is None or not _fits(scoring, staged):
            continue
        card = cards[staged.model] = card_named(
            staged.model if request.model == "auto" else request.model
        )
        truth = scoring.on_epochs(staged.start)
        whole = compare(
            night.recording.name, night.subject, truth, staged.results, (groups or {}).get(night)
        )
        whole = replace(whole, classes=min(whole.classes, card.classes))
        summary = summaries(
            whole, request.settings.classes, staged.start, _lights(night, scoring, staged)
        )
        kept = (
            whole.truth
            if trim_wake_minutes is None
            else without_far_wake(whole.truth, trim_wake_minutes)
        )
        landings = _landings(night, staged, asked)
        cues = [each.cue for each in staged.cues if not each.dropped]
        acted = Acted(whole.truth, staged.results, staged.changes, cues, landings)
        replays.append(
            Replay(night, card.name, replace(whole, truth=kept), acted, summary, trim_wake_minutes)
        )
    for name, card in cards.items():
        _warn_of_known_nights(card, [replay.night for replay in replays if replay.model == name])
    return replays


def figures_of(replays: Sequence[Replay], n_given: int, settings: Settings) -> dict[str, Any]:
    """`n_given` counts the nights that failed as well."""
    nights, acted = [replay.comparison for replay in replays], [replay.acted for replay in replays]
    if not any(
        ((night.truth >= 0) & (night.answers["final"].stages >= 0)).any() for night in nights
    ):
        raise InputError(
            "No epoch was both scored and staged. "
            "Check the channels, and the hypnogram's start time."
        )
    _say_classes(nights, settings.classes)
    models = sorted({replay.model for replay in replays})
    result = {
        "models": models,
        "skipped": n_given - len(nights),
        **evaluation(nights, settings.classes),
    }
    result["trim_wake_minutes"] = replays[0].trim_wake_minutes
    for night, replay in zip(result["nights"], replays, strict=True):
        night["summary"] = replay.summary
    both_sides = pairs_of([replay.summary for replay in replays])
    result["summary_agreement"] = {
        key: limits_of_agreement(both) for key, both in both_sides.items()
    }
    result["triggers"] = {
        t.name: trigger_figures(t, acted, len(result["classes"])) for t in settings.triggers
    }
    result["cues"] = {
        rule.name: cue_figures(rule, acted, len(result["classes"])) for rule in settings.cues
    }
    kinds = {"epochs": False, "with_hop": True} if settings.hop_s else {}
    result["hop"] = {
        kind: awakening_figures(acted, interim=interim) for kind, interim in kinds.items()
    }
    return result


def _warn_of_known_nights(card: Card, nights: Sequence[ScoredNight]) -> None:
    known = [
        night
        for night in nights
        if card.night_digests and night_digest(night.recording) in card.night_digests
    ]
    if known:
        names = ", ".join(night.recording.name for night in known[:5]) + ", ..." * (len(known) > 5)
        log.warning(
            "%s was trained on %d of these %d nights (%s), so its figures are optimistic. "
            "Use others, or crossval",
            *(card.name, len(known), len(nights), names),
        )
    # The bundled models learned from pieces of this cohort's files, which no digest can match.
    of_ucd = any(re.fullmatch(r"ucddb\d+\.rec", night.recording.name) for night in nights)
    if of_ucd and any(_UCD in source and "18 patients" in source for source in card.training_data):
        log.warning(
            "%s was trained on 18 people of the %s cohort and chosen on six more, so its figures "
            "are optimistic",
            *(card.name, _UCD),
        )


def _landings(night: ScoredNight, staged: Night, request: Request) -> dict[str, Landings]:
    rules = [rule.name for rule in request.settings.cues if rule.phase_deg is not None]
    if not rules:
        return {}
    source = open_to_stage(str(night.recording), request)
    return {rule: landings_in(source, staged, rule) for rule in rules}


def _lights(night: ScoredNight, scoring: Hypnogram, staged: Night) -> Lights:
    """Lights off and on from the recording, or else from the scoring."""
    if (own := lights_in(night.recording)) != (None, None):
        return own
    off_s, on_s = (
        None if at_s is None else at_s + scoring.later_by_s(staged.start) for at_s in scoring.lights
    )
    return off_s, on_s


def _fits(scoring: Hypnogram, staged: Night) -> bool:
    try:
        if doubt := scoring.doubt_about_length(
            max(epoch.index for epoch in staged.results) + 1, staged.start
        ):
            log.warning("%s", doubt)
    except InputError as error:
        log.error("%s", error)
        return False
    return True


def _say_classes(nights: Sequence[Comparison], asked: int) -> None:
    fewest = min(night.classes for night in nights)
    coarse = [night.name for night in nights if night.classes == fewest]
    classes = f"{fewest} classes ({', '.join(CLASS_NAMES[fewest])})"
    if fewest < asked and len(coarse) == len(nights):
        log.info("the model or the scoring has %s, so they are compared in those", classes)
    elif fewest < asked:
        scored = (
            f"{len(coarse)} of {len(nights)} nights, the first {coarse[0]}, are scored in {classes}"
        )
        log.info("%s, so all are pooled in those; each night is also compared in its own", scored)
