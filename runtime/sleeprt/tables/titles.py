"""What the title of a column says. The patterns are for text that has been through `words_of`."""

import re
import unicodedata

UNITS_S = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
}
_UNIT = re.compile(
    r"\b((?P<nanoseconds>ns|nano\w*)|(?P<microseconds>[uμ]s|micro\w*)"
    r"|(?P<milliseconds>ms|msec|milli\w*)|(?P<seconds>s|se[ck]s?|se[ckg][ou]nd\w*)"
    r"|(?P<minutes>mins?|minut\w+)|(?P<hours>h|hrs|hours?)|(?P<epochs>epochs))\b"
)

TIME_TITLE = re.compile(
    r"time|stamp|onset|start|begin|elapsed|zeit|anfang|debut|heure|temps|inicio|tiempo|inizio|tijd"
    r"|\b(hora|tempo|date|datum)\b"
    r"|^(t|ts|unix|ora)$"
    r"|^((t|ts|unix) ?)?(s|secs?|[mnuμ]s|millis|\w*seconds)$"
)
END_TITLE = re.compile(r"^(end|stop|eind)|\b(end|ende|fin|fine|fim|termino)\b|(hora|tiempo) final")
DURATION_TITLE = re.compile(r"duu?r|length|dauer")
EPOCH_TITLE = re.compile(r"(epochs?|epoque|epoche|epoca)( ?(number|nr|no))?|index")
COUNTER_TITLE = re.compile(
    r"i|n|no|nr|id|idx|index|row|unnamed:? 0|(sample|packet) ?(index|number|no|id|count(er)?)?"
)
# Moments other than when the row was measured: when it was stored, or when the sleeper was born.
OTHER_MOMENT_TITLE = re.compile(
    r"creat|saved|modif|updat|upload|sync|export|import|birth|\b(dob|born)\b|geburt"
)
PERSON_TITLE = re.compile(
    r"(subj(ect)?|participant|patient|user|person|sleeper|wearer|proband)( ?(id|name|code|no"
    r"|number))?"
    r"|p?id|name|who"
)


def plain(text: str) -> str:
    """In lower case, without accents, and with spaces for underscores."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    letters = re.sub("[\u0300-\u036f]", "", letters)
    return " ".join(letters.replace("_", " ").split())


def words_of(title: str) -> str:
    """`StartTime_s` gives `start time s`."""
    return plain(re.sub("(?<=[a-z])(?=[A-Z])", " ", title))


def key_of(title: str) -> str:
    """Without case, spacing or punctuation: `Subject ID` gives `subjectid`."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", title).casefold())


def unit_of(words: str) -> str:
    """The unit of time that a title states: a key of `UNITS_S`, `epochs`, or an empty string."""
    found = list(_UNIT.finditer(words))
    if not found:
        return ""
    return next(unit for unit, word in found[-1].groupdict().items() if word)
