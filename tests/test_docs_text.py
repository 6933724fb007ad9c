"""The docs' links hold, and their figures are those on the models' cards."""

import re

import pytest

from sleeprt import load_model
from sleeprt.models.loading import BUNDLED_NAMES, card_of
from support import PAGES


def prose_of(path):
    return re.sub(r"```.*?```", "", path.read_text(), flags=re.S)


def links_of(path):
    """Each one's file, and its heading's anchor."""
    targets = [
        target.partition("#") for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose_of(path))
    ]
    return [
        ((path.parent / file).resolve() if file else path.resolve(), anchor)
        for file, _, anchor in targets
    ]


def rows_of(path):
    return [
        [cell.strip() for cell in re.split(r"(?<!\\)\|", row)[1:-1]]
        for row in re.findall(r"(?m)^\|.*", prose_of(path))
    ]


@pytest.mark.parametrize("name", PAGES)
def test_every_link_leads_somewhere(name):
    for file, anchor in links_of(PAGES[name]):
        assert file.exists()
        headings = re.findall(r"(?m)^#+ (.*)", prose_of(file)) if anchor else [""]
        assert anchor in [
            re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings
        ], file


def test_the_readme_leads_to_every_page():
    assert {path.resolve() for path in PAGES.values()} - {
        file for file, _ in links_of(PAGES["README"])
    } == {PAGES["README"].resolve()}


def test_the_models_figures_are_those_on_their_cards():
    cards, rows = (
        {name: card_of(load_model(name)) for name in BUNDLED_NAMES},
        rows_of(PAGES["models"]),
    )
    assert {row[0]: row[-1] for row in rows if row[0].strip("`") in cards and len(row) == 4} == {
        f"`{name}`": str(card.lookahead) for name, card in cards.items()
    }
    head = next(at for at, row in enumerate(rows) if "`psg_resnet`" in row[1:])
    for name in ("eeg_crnn", "psg_multi", "psg_resnet", "psg_ensemble"):
        scores = [
            value for title, value in cards[name].scores.items() if "calibration" not in title
        ]
        cells = [row[rows[head].index(f"`{name}`")] for row in rows[head + 2 :][: len(scores)]]
        shown = [float(cell[:-1]) / 100 if "%" in cell else float(cell) for cell in cells]
        # A card was measured with the conditioning of its day, and a model's file must not change
        # for that.
        assert shown == pytest.approx(scores, abs=0.013)
    for name in ("ppg_crnn", "heart_gru"):
        assert all(
            any(f"{value:.2f}" in cell for row in rows for cell in row)
            for value in cards[name].scores.values()
        )
    headline = [float(row[1]) for row in rows_of(PAGES["README"])[-4:]]
    held = [
        *list(cards["eeg_crnn"].scores.values())[:2],
        *list(cards["heart_gru"].scores.values())[::2],
    ]
    assert headline == pytest.approx(held, abs=0.013)
