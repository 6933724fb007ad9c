"""The docs' links hold, they stay short, and the limits and figures that the code holds are the code's."""

import re

import pytest

from sleeprt import load_model
from sleeprt.base import kinds, limits, toml
from sleeprt.cli import options
from sleeprt.conditioning import brain, derived, fast, lead, quality, repair, rhythm, slow_waves
from sleeprt.models.loading import BUNDLED_NAMES, card_of
from sleeprt.outputs.run import recorder, recording
from sleeprt.session import cue_player
from sleeprt.sources import stamp_faults
from sleeprt.sources.live import device
from sleeprt.staging import electrodes, revision
from sleeprt.staging.cues import parse_cues
from sleeprt.staging.triggers import parse_triggers
from support import PAGES


def prose_of(path):
    return re.sub(r"```.*?```", "", path.read_text(), flags=re.S)


def links_of(path):
    """Each one's file, and its heading's anchor."""
    targets = [target.partition("#") for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose_of(path))]
    return [((path.parent / file).resolve() if file else path.resolve(), anchor) for file, _, anchor in targets]


def rows_of(path):
    return [
        [cell.strip() for cell in re.split(r"(?<!\\)\|", row)[1:-1]] for row in re.findall(r"(?m)^\|.*", prose_of(path))
    ]


@pytest.mark.parametrize("name", PAGES)
def test_every_link_leads_somewhere(name):
    for file, anchor in links_of(PAGES[name]):
        assert file.exists()
        headings = re.findall(r"(?m)^#+ (.*)", prose_of(file)) if anchor else [""]
        assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings], file


def test_the_readme_leads_to_every_page():
    assert {path.resolve() for path in PAGES.values()} - {file for file, _ in links_of(PAGES["README"])} == {
        PAGES["README"].resolve()
    }


def test_tables_hold_no_paragraphs():
    cells = [cell for path in PAGES.values() for row in rows_of(path) for cell in row]
    assert [cell for cell in cells if len(re.findall(r"[.?!] +\S", cell)) > 1] == []


(TRIGGER,) = parse_triggers("deep=N3")
PLAIN, LOCKED = parse_cues(["a=deep", "b=deep,phase=0"], [TRIGGER])
SCORING = limits.SCORING_LIMITS
STATED = {
    "signal": [
        f"over {kinds.EEG.unusable_clipped_share:.0%} clipped ({kinds.PPG.unusable_clipped_share:.0%} for PPG)",
        f"mains at {kinds.EEG.unusable_mains:g} times",
        f"glitches of up to {repair.WIDEST_GLITCH_S} s",
        f"over {quality.DEGRADED_SHARE:.0%} clipped; mains at {quality.MAINS_DEGRADED:g} times",
        f"its last {brain.EPOCHS_JUDGED} epochs",
        f"good for {lead.GOOD_EPOCHS_TO_RETURN // 2} minutes",
        f"looked at every {fast.LOOK_S} s",
        f"A beat interval stands for {kinds.BEATS.hold_range_s[1]:g} s",
        "from {:g} to {:g} s".format(*kinds.HEART_RATE.hold_range_s),
        f"needs {rhythm.FEWEST_SAMPLES / limits.TRACE_HZ:g} s of beats",
        f"after {derived.FROZEN_EPOCHS // 2} minutes of one value",
        f"as far back as {stamp_faults.REMEMBERED_S / 60:g} minutes",
        f"about {device.STALL_S:g} s after",
        f"{limits.MAX_CHANNELS:,} channels, from {limits.MIN_RATE_HZ:g} Hz (PPG {limits.MIN_PULSE_RATE_HZ:g} Hz)",
        f"to {limits.MAX_RATE_HZ / 1000:g} kHz",
        f"{limits.MAX_DURATION_S / 86_400:g} days of recording, a gap of {limits.MAX_GAP_S / 3600:g} hours",
        f"look-ahead of {limits.MAX_LOOKAHEAD_EPOCHS} epochs",
        f"{limits.MAX_TABLE_BYTES >> 30} GiB of text, in lines of {limits.MAX_LINE_CHARS:,} characters",
        f"{toml.MAX_TOML_CHARS:,} characters, nested {toml.MAX_TOML_DEPTH} deep",
        f"{SCORING['bytes'] >> 20} MiB, {SCORING['rows']:,} rows, {SCORING['cells']:,} cells",
        f"{SCORING['different labels']:,} different labels",
    ],
    "acting": [
        f"`confidence` ({TRIGGER.confidence})",
        f"`hold` ({TRIGGER.hold_s:g})",
        f"`pause` ({TRIGGER.pause_s:g})",
        "EEG at {:g} to {:g} Hz".format(*kinds.EEG.arousal_band_hz),
        f"a loop of up to {fast._LONGEST_LOOP_S} s",
        f"`every` ({PLAIN.every_s:g}; with a phase, {LOCKED.every_s:g})",
        f"`lead` ({1000 * PLAIN.lead_s:g}; with a phase, {1000 * LOCKED.lead_s:g})",
        "({:g} to {:g} Hz)".format(*slow_waves.BAND_HZ),
        f"over {1000 * cue_player.LATEST_S:g} ms late",
    ],
    "live_night": [f"listens for {electrodes.LISTEN_S} s", f"Up to {recorder.MOST_UNWRITTEN_BYTES >> 20} MiB"],
    "page": [f"127.0.0.1:{options.DEFAULT_PORT}", f"up to {limits.MAX_NOTE_CHARS} characters"],
    "api": [f"at most {recording.COARSEST_UV} µV", f"seconds at {limits.TRACE_HZ:g} Hz"],
    "models": [f"look-ahead to {revision.REM_REACH_EPOCHS}"],
}


@pytest.mark.parametrize("name", STATED)
def test_a_stated_limit_is_the_codes(name):
    text = " ".join(PAGES[name].read_text().split())
    assert [phrase for phrase in STATED[name] if phrase not in text] == []


def test_the_models_figures_are_those_on_their_cards():
    cards, rows = {name: card_of(load_model(name)) for name in BUNDLED_NAMES}, rows_of(PAGES["models"])
    assert {row[0]: row[-1] for row in rows if row[0].strip("`") in cards and len(row) == 4} == {
        f"`{name}`": str(card.lookahead) for name, card in cards.items()
    }
    head = next(at for at, row in enumerate(rows) if "`psg_resnet`" in row[1:])
    for name in ("eeg_crnn", "psg_multi", "psg_resnet", "psg_ensemble"):
        scores = [value for title, value in cards[name].scores.items() if "calibration" not in title]
        cells = [row[rows[head].index(f"`{name}`")] for row in rows[head + 2 :][: len(scores)]]
        shown = [float(cell[:-1]) / 100 if "%" in cell else float(cell) for cell in cells]
        assert shown == pytest.approx(scores, abs=0.0061)
    for name in ("ppg_crnn", "heart_gru"):
        assert all(any(f"{value:.2f}" in cell for row in rows for cell in row) for value in cards[name].scores.values())
    headline = [float(row[1]) for row in rows_of(PAGES["README"])[-4:]]
    held = [*list(cards["eeg_crnn"].scores.values())[:2], *list(cards["heart_gru"].scores.values())[::2]]
    assert headline == pytest.approx(held, abs=0.0051)
