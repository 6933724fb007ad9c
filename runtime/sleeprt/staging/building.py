"""The one place where a pipeline is put together."""

from collections.abc import Iterable, Sequence

from sleeprt.base.errors import InputError
from sleeprt.base.kinds import KINDS, kind_of
from sleeprt.channels.motion import motion_leads
from sleeprt.channels.spares import spare_leads
from sleeprt.conditioning.raw_epochs import Intake, columns_of
from sleeprt.models.loading import card_of
from sleeprt.sources.source import Channel
from sleeprt.staging.model_choice import Choice
from sleeprt.staging.pipeline import Clock, Pipeline, WholeNightPipeline
from sleeprt.staging.request import Settings
from sleeprt.staging.steps import Setup, Snapshot


def build_pipeline(
    choice: Choice,
    channels: Sequence[Channel],
    settings: Settings,
    *,
    time_at: Clock = lambda _: None,
    origin_s: float | None = None,
    extra_columns: Iterable[int] = (),
    snapshot: Snapshot | None = None,
    is_shown: bool = False,
) -> Pipeline:
    """The fast watch runs only if there are triggers, or the night `is_shown` as it goes."""
    card = card_of(choice.model)
    is_offline, settings = card.conditioning.needs_future, settings.resolved(card)
    if is_offline and (settings.hop_s or settings.watches_arousals):
        raise InputError(
            f"{card.name} needs the whole night, so it has no interim answers, cues or arousals. Leave those out."
        )
    main = next(iter(choice.montage))
    if KINDS[kind_of(main)].check != "brain" and any(rule.phase_deg is not None for rule in settings.cues):
        raise InputError(f"A cue's phase is that of the EEG's slow waves, and {card.name} has no EEG. Leave phase out.")
    motion = motion_leads(channels) if settings.watches_arousals else []
    spares = {} if is_offline else spare_leads(channels, choice.montage, card.conditioning, choice.named)
    leads = [*choice.montage.values(), *motion, *(lead for others in spares.values() for lead in others)]
    columns, first_epoch = [*columns_of(leads), *extra_columns], snapshot.next_epoch if snapshot else 0
    intake = Intake(
        channels,
        columns,
        hop_s=settings.hop_s,
        first_epoch=first_epoch,
        origin_s=origin_s,
        with_arrivals=is_shown or bool(settings.triggers),
    )
    setup = Setup(choice.model, settings, channels, choice.montage, intake.groups)
    pipeline = (WholeNightPipeline if is_offline else Pipeline)(
        setup, intake, spares, time_at, motion, is_shown=is_shown
    )
    if snapshot:
        pipeline.restore(snapshot)
        pipeline.triggers.interrupt("restart")
    return pipeline
