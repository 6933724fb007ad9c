import json
import textwrap
from collections.abc import Sequence

import click

from sleeprt.base.errors import printable
from sleeprt.cli.tables import to_json
from sleeprt.models.loading import BUNDLED_NAMES, card_of, load_model
from sleeprt.sleep.card import Card


@click.command()
@click.argument("names", nargs=-1, metavar="[NAME|FILE]...")
@click.option("--json", "as_json", is_flag=True, help="Print the cards as JSON.")
def models(names: Sequence[str], as_json: bool) -> None:
    """Show the cards of the bundled models, or of those named.

    \b
    Example:
      sleeprt models eeg_crnn my_model.onnx
    """
    cards = [card_of(load_model(name)) for name in names or BUNDLED_NAMES]
    click.echo(
        to_json([json.loads(card.to_json()) for card in cards])
        if as_json
        else "\n\n".join(map(_describe, cards))
    )


def _describe(card: Card) -> str:
    conditioning = card.conditioning
    causality = "needs the whole night; files only" if conditioning.needs_future else "causal"
    window = f"{card.window_epochs} epoch(s)" if card.window_epochs else "the night so far"
    facts = [
        ("input", f"{', '.join(conditioning.roles)} at {conditioning.rate_hz:.4g} Hz; {causality}"),
        (
            "context",
            f"{window}; look-ahead {card.lookahead} by default, useful up to {card.answers - 1}",
        ),
        *((name.replace("_", " "), f"{count:,}") for name, count in card.cost.items()),
        *(("trained on", text) for text in card.training_data),
        *(("score", f"{value:.3f} {name}") for name, value in card.scores.items()),
        *(("limit", text) for text in filter(None, (card.notice, *card.limits))),
    ]
    lines = [
        textwrap.fill(text, 110, initial_indent=f"  {title:23}", subsequent_indent=" " * 25)
        for title, text in facts
    ]
    return printable(
        "\n".join([textwrap.fill(f"{card.name} ({card.precision}): {card.summary}", 110), *lines])
    )
