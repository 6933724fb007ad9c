"""Times as people should see them."""

from datetime import date, datetime, timedelta, timezone

NO_DATE = date(1985, 1, 1)  # what EDF files carry in place of a date that was removed


def local_time(moment: datetime) -> datetime:
    """Convert an aware time to this machine's zone.

    A naive one is already the recording's local time.
    """
    return moment.astimezone() if moment.tzinfo else moment


def zone_name(moment: datetime) -> str:
    return f"{moment.astimezone():%Z}" if moment.tzinfo else "on the recording's clock"


def has_date(start: datetime) -> bool:
    return start.date() != NO_DATE


def later(moment: datetime, seconds: float) -> datetime:
    """Add elapsed time.

    Python's own addition is in wall-clock time, an hour off across a daylight-saving change.
    """
    if moment.tzinfo is None:
        return moment + timedelta(seconds=seconds)
    return (moment.astimezone(timezone.utc) + timedelta(seconds=seconds)).astimezone(moment.tzinfo)


def clock_text(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{second:02d}"
