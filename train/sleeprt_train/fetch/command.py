import logging
import re
from pathlib import Path

import click

from sleeprt.base import InputError
from sleeprt.cli import options
from sleeprt_train.fetch.cohorts import COHORTS, PHYSIONET

log = logging.getLogger(__name__)


@click.command()
@click.argument("name", metavar="COHORT", type=click.Choice(list(COHORTS), case_sensitive=False))
@click.option(
    "--to", type=options.PATH, required=True, metavar="DIR", help="A folder for this cohort alone."
)
@click.option(
    "--limit",
    type=click.IntRange(1),
    metavar="PEOPLE",
    help="Only this many people, with all their nights.",
)
@click.option("--mirror", metavar="URL", help=f"In place of the host's root, such as {PHYSIONET}.")
@click.option(
    "--force",
    is_flag=True,
    help="Fetch again the files that you changed, and write the manifests anew.",
)
def fetch(name: str, to: Path, limit: int | None, mirror: str | None, force: bool) -> int:
    """Download an open cohort of scored nights, and write its manifest.

    COHORT is sleep-edf, hmc, cap, ucddb or boas. Run the same command again to resume. A night that
    is missing or damaged is named, the rest go on, and the exit code is 2.

    \b
    Example:
      sleeprt fetch hmc --to hmc --limit 20
      sleeprt train psg_resnet --data hmc
    """
    from sleeprt_train.fetch.folder import CohortFolder

    if mirror is not None and not re.fullmatch(
        r"https?://(\[[\w:.]+\]|[\w.-]+)(:\d{1,5})?(/[!-~]*)?", mirror, re.ASCII
    ):
        raise InputError(f"--mirror is {mirror!r}. Give an address such as {PHYSIONET}.")
    if to.exists() and not to.is_dir():
        raise InputError(f"--to is {to}, which is a file. Name a folder.")
    cohort = COHORTS[name]
    folder = CohortFolder(
        cohort, to, f"{(mirror or cohort.host).rstrip('/')}/{cohort.folder}", force
    )
    click.echo(
        f"{cohort.title}: {cohort.n_nights} nights, about {cohort.size_gb:g} GB in all, from "
        f"{folder.root_url}"
    )
    click.echo(f"Licence: {cohort.licence}\nCite: {cohort.citation}\n{cohort.caution}".rstrip())
    folder.refuse_other_manifests()
    to.mkdir(parents=True, exist_ok=True)
    listed = folder.listed_nights()
    people = list(dict.fromkeys(night.subject for night in listed))[:limit]
    nights = [night for night in listed if night.subject in people or folder.holds(night)]
    if kept := {night.subject for night in nights} - set(people):
        log.info(
            "--limit %d removes nothing: the folder already holds %d more people, who stay listed",
            limit,
            len(kept),
        )
    if len(nights) < len(listed):
        log.info("taking %d night(s), about %.1f GB", len(nights), len(nights) * cohort.night_gb)
    folder.refuse_too_little_room(nights)
    if n_failed := folder.fetch(nights):
        log.error(
            "%d of %d nights are missing or damaged. The same command tries them again",
            n_failed,
            len(nights),
        )
        return 2
    log.info("Next: sleeprt train psg_resnet --data %s", to)
    return 0
