"""What a label or a title means, in English, French, German, Spanish, Italian, Portuguese or Dutch.

The patterns are for text that has been through `plain`.
"""

import re
from functools import lru_cache

from sleeprt.sleep.stages import LIGHT, N1, N2, N3, NREM, REM, STAGES_OF_LABEL, UNSCORED, W
from sleeprt.tables.titles import plain

LONGEST_LABEL_CHARS = 200
_STAGE = r"stages?|stadium|stadien|e?stadio|stade|estagio|etapa|phase|fase"
_SLEEP = r"a?sleep|sommeil|schlaf|sueno|sonno|sono|slaap"
_NOT_REM = r"(n|non?|nao|nicht|niet)(rem|mor)"
_NUMBERED = rf"(n|s|{_NOT_REM}[ns]?)"
_DISTURBED = (
    r"m|movement|mouvement|bewegung|movimi?ento|beweging|a|art|art[ei]fa[ckt]?to?s?"
    r"|none|nan?|null|unknown|inconnu|unbekannt|desconocido|sconosciuto|desconhecido|onbekend"
)
_NAMES = {
    W: r"w|wk|a?wake|awa|wakefulness|s0|eveil(le)?|veille|reveille|wach(en|zustand)?|vigilia"
    r"|despierto|veglia|sveglio"
    r"|acordado|desperto|wakker|waak|waken",
    N1: rf"{_NUMBERED}(1|i)",
    N2: rf"{_NUMBERED}(2|ii)",
    N3: rf"{_NUMBERED}([34]|iii|iv)|[ns]3[ns]4|sws|slowwave|deep|(lent)?profond[oa]?|slp"
    rf"|tief(er)?|profund[oa]|diepe?"
    r"|ondaslentas|ondelente",  # R&K stages 3 and 4 are both N3
    REM: r"r|rem|s5|sr|sp|mor|parado(xal(e|er)?|xer|xical|jico|sso|ssale)|traum|droom",
    LIGHT: r"light|core|[ns]1[ns]2|(lent)?leger|sll|leicht(er)?|liger[oa]|liviano|superficial"
    r"|legger[oa]|leve|ligeiro"
    r"|lichte?",
    NREM: rf"{_NOT_REM}|nr|lent",
    UNSCORED: r"\?|u|uns|ns|(un|not)(scored|staged?)|undefined|nostage|mv?t|movementtime|s[69]"
    r"|nonscore|noncote"
    rf"|(un|nicht)bewertet|sinpuntuar|nonclassificato|naoclassificado|(on|niet)gescoord|{_DISTURBED}",
}
_ORDINARY_EVENT = re.compile(
    r"arous|micro|weck|despertar|risvegli|pn[eo]|rera|resp|breath|flow|snor|ronf|ronq|ronc|schnarch|russ|snurk"
    r"|sat[ut]|desat|sp[o0]2|sao2|\b(p?lms?|legs?|limb|jambes?|bein|eyes?|blink)\b|plm|move|mouve|beweg|movim"
    r"|art[ei]fa|lights\b|light\W*o|lumiere|licht\W+(a|ein|uit)|\blu(z|ces?|ci|zes)\b|posi[tcz]|supine|prone"
    r"|\b(left|right|upright)\b|spindle|k\W?compl|\bm?cap\b|ase\W?[ab]\d?$|card|calib|biocal|imped|record|analys"
    r"|\b(start|stop|end|onset|change|cycle|note|comment|marker|stimulus|bad|in ?bed|video)\b"
    r"|paus|resum|connect"
)

STAGE_TITLE = re.compile(rf".*({_STAGE}|hypno|[hi]i?pnogram|scor).*|sleep|state")
EVENT_TITLE = re.compile(
    r"(event|evenement|ereignis|evento|gebeurtenis)s?( ?(type|name))?|label|value|trial type|class"
    r"|annotation|description"
)


def is_title(text: str) -> bool:
    return bool(STAGE_TITLE.fullmatch(plain(text)) or EVENT_TITLE.fullmatch(plain(text)))


def _key(text: str) -> str:
    """What is left of a label without such words as "sleep" and "stage"."""
    text = re.sub(r"\b(of|d[aeiou]|del|ad?)\b(?= \w)", "", plain(text.partition("|")[0]))
    text = re.sub(r"3 ?[-+/&] ?4", "3", re.sub(r"1 ?[+/&] ?2", "1s2", text))
    key, stage_words = re.subn(
        rf"(?<!no)(?<!un)(?<!not)({_STAGE})", "", re.sub(rf"[^\w?]|{_SLEEP}", "", text)
    )
    if stage_words and key == "n":
        return "nrem"
    return f"s{key}" if stage_words and re.fullmatch(r"\d|1s2|i+|iv", key) else key


@lru_cache(maxsize=1024)
def stage_named(text: str) -> int | None:
    """None if the text names no stage.

    A bare number names none, since tools number them differently.
    """
    if len(text) > LONGEST_LABEL_CHARS:
        return None
    key = _key(text)
    stage = next((stage for stage, pattern in _NAMES.items() if re.fullmatch(pattern, key)), None)
    glossed = re.fullmatch(r"([^()]+)\(([^()]+)\)\s*", text)
    return _finer(*map(stage_named, glossed.groups())) if stage is None and glossed else stage


def _finer(name: int | None, gloss: int | None) -> int | None:
    """For a label such as "Light sleep (N1)", whose two parts must agree."""
    if name is None or gloss is None or UNSCORED in (name, gloss):
        return None
    return min(name, gloss) if (STAGES_OF_LABEL[name] & STAGES_OF_LABEL[gloss]).any() else None


def is_disturbance(text: str) -> bool:
    """Words such as "Movement" mark an unscored epoch in some files, and an event within a stage in
    others.
    """
    return bool(re.fullmatch(rf"{_DISTURBED}|", _key(text)))


def is_ordinary_event(text: str) -> bool:
    return bool(_ORDINARY_EVENT.search(plain(text[:LONGEST_LABEL_CHARS])))


def is_worded_as_stage(text: str) -> bool:
    """Such as "Sleep stage X", "SLEEP-S7" or "N5"."""
    wording = rf"(({_SLEEP})\W*)?({_STAGE})\W+\S+|({_SLEEP})\W*s\d|(n|nrem ?)\d[a-z]?"
    return bool(re.fullmatch(wording, plain(text[:LONGEST_LABEL_CHARS])))
