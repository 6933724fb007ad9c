"""Times as people should see them."""

from datetime import date, datetime, timedelta, timezone

NO_DATE = date(1985, 1, 1)  # what EDF files carry in place of a date that was removed


def local_time(moment: datetime) -> datetime:
    """A moment with a zone is moved to this machine's. One without is already the recording's local time."""
    return moment.astimezone() if moment.tzinfo else moment


def zone_name(moment: datetime) -> str:
    return f"{moment.astimezone():%Z}" if moment.tzinfo else "on the recording's clock"


def has_date(start: datetime) -> bool:
    return start.date() != NO_DATE


def later(moment: datetime, seconds: float) -> datetime:
    """Python adds to the clock's face, which is an hour off after a change of summer time."""
    if moment.tzinfo is None:
        return moment + timedelta(seconds=seconds)
    return (moment.astimezone(timezone.utc) + timedelta(seconds=seconds)).astimezone(moment.tzinfo)
