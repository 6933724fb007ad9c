"""Describe a night in its run folder, and go on with one as it began."""

import logging
import re
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import sleeprt
from sleeprt.base.errors import InputError
from sleeprt.base.files import write_file
from sleeprt.base.text import read_text
from sleeprt.models.loading import Model, backend_of, card_of, is_bundled
from sleeprt.nights.folder import STUDY_FILE, RunFolder
from sleeprt.nights.leads_again import electrodes_in, fingerprint_of
from sleeprt.nights.lines import AROUSALS_FILE, CUES_FILE
from sleeprt.outputs.publish import bed_id
from sleeprt.session.plan import Plan
from sleeprt.sleep.results import Epoch
from sleeprt.sleep.sleeps import PARTING_S
from sleeprt.sleep.stages import EPOCH_S
from sleeprt.sources.live.device import LiveSource
from sleeprt.sources.source import Source
from sleeprt.staging.events import Checkpoint, Setup, of_type
from sleeprt.staging.model_choice import Choice
from sleeprt.staging.request import Settings

log = logging.getLogger(__name__)

# A run folder is passed around, so its copy of the study leaves out the page's secret. It may span
# lines.
_TOKEN_LINE = re.compile(
    r"""^\s*["']?token["']?\s*=\s*(?:("{3}|'{3})(?s:.*?)\1)?.*\n?""", re.MULTILINE
)


def open_run(plan: Plan, source: Source, setup: Setup, folder: RunFolder) -> None:
    """Begin the run, or go on with it."""
    upgraded = folder.settings is not None and _is_upgrade(folder.settings, setup.model)
    facts = {
        "bed": bed_of(source, folder),
        "rate_hz": plan.request.rate_hz,
        "participant": plan.participant,
    }
    folder.open(_description(source, setup) | facts, upgraded=upgraded, real_time=plan.real_time)
    if setup.settings.cues:
        (folder.path / CUES_FILE).touch()
    if setup.settings.watches_arousals:  # an empty file says that there was none
        (folder.path / AROUSALS_FILE).touch()
    if plan.study and not (folder.path / STUDY_FILE).exists():
        write_file(folder.path / STUDY_FILE, _TOKEN_LINE.sub("", read_text(plan.study)).encode())
    if upgraded:
        told = (
            "this night began with an earlier %s; "
            "its lines stay, and the new one stages from epoch %d on"
        )
        log.info(told, setup.model.name, folder.first_own_epoch)
    elif results := of_type(Epoch, folder.earlier):
        log.info("resuming after epoch %d", max(epoch.index for epoch in results))


def _description(source: Source, setup: Setup) -> dict[str, Any]:
    """`source`, `model`, `channels` and `settings` must match on a resume; the rest is for the
    record.
    """
    from sleeprt.hypnograms.lights import (
        lights_in,  # imported late: it would add 5 % to a replay's time
    )

    card = card_of(setup.model)
    if isinstance(source, LiveSource):
        origin: dict[str, Any] = {
            "source": source.describe(),
            "source_path": None,
            "lights_s": (None, None),
        }
    else:
        fingerprint = fingerprint_of(source, setup.montage.values())
        origin = {
            "source": {"kind": "file", "duration_s": source.duration_s, "fingerprint": fingerprint},
            "source_path": str(Path(source.name).resolve()),
            "lights_s": lights_in(Path(source.name)),
        }
    return {
        "sleeprt": sleeprt.__version__,
        "source_name": source.name,
        **origin,
        "utc_offset_s": time.localtime().tm_gmtoff if source.live else None,
        "model": {
            "name": card.name,
            "sha256": setup.model.sha256,
            "bundled": is_bundled(setup.model),
        },
        "backend": backend_of(setup.model).name,
        "notice": card.notice,
        "limits": card.limits,
        "channels": {role: lead.label for role, lead in setup.montage.items()},
        "electrodes": electrodes_in(setup),
        "settings": asdict(setup.settings),
        "labels": [channel.label for channel in source.channels],
    }


def bed_of(source: Source, folder: RunFolder | None) -> str:
    return (folder and folder.settings and folder.settings["bed"]) or bed_id(source)


def refuse_an_ended_night(folder: RunFolder, saved: Checkpoint) -> None:
    stopped_s = saved.clock.seconds_since(saved.pipeline.next_epoch * EPOCH_S)
    if stopped_s > PARTING_S:
        raise InputError(
            f"The night in {folder.path} stopped {stopped_s / 3600:.1f} hours ago. After "
            f"{PARTING_S / 3600:g} hours, a night is over. Begin a new one, with another --out or "
            "--participant."
        )


def _is_upgrade(earlier: Mapping[str, Any], model: Model) -> bool:
    """A night that began before an upgrade goes on with today's bundled model of the same name."""
    was = earlier["model"]
    return bool(
        was["bundled"]
        and is_bundled(model)
        and was["name"] == model.name
        and was["sha256"] != model.sha256
    )


def kept_settings(settings: Settings, earlier: Mapping[str, Any], model: Model) -> Settings:
    """What the user left to sleeprt stays as it was when the night began."""
    was = earlier["settings"]
    leads_s = {
        rule["name"]: rule["lead_s"] for rule in was["cues"] if not rule.get("is_lead_given", True)
    }
    cues = tuple(
        rule if rule.is_lead_given else replace(rule, lead_s=leads_s.get(rule.name, rule.lead_s))
        for rule in settings.cues
    )
    settings = replace(settings, cues=cues, seed=was["seed"])
    if not _is_upgrade(earlier, model):
        return settings
    lookahead = was["lookahead"] if settings.lookahead is None else settings.lookahead
    return replace(settings, lookahead=lookahead, rem_rule=settings.rem_rule or was["rem_rule"])


def kept_channels(earlier: Mapping[str, Any], choice: Choice, source: Source) -> dict[str, str]:
    """The night's own channels, where today's rules would choose others from the same source."""
    chosen = {role: lead.label for role, lead in choice.montage.items()}
    same = earlier["model"]["name"] == choice.model.name and earlier["labels"] == [
        c.label for c in source.channels
    ]
    return dict(earlier["channels"]) if same and earlier["channels"] != chosen else {}
