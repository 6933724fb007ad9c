"""Help in sections, by job."""

from collections.abc import Mapping, Sequence

import click


def write_sections(
    formatter: click.HelpFormatter,
    sections: Mapping[str, Sequence[str]],
    rows: Mapping[str, tuple[str, str]],
) -> None:
    """`rows` has the help's two columns by name. What no section names comes last."""
    named = {name for names in sections.values() for name in names}
    for title, names in {**sections, "Other": [name for name in rows if name not in named]}.items():
        if members := [rows[name] for name in names if name in rows]:
            with formatter.section(title):
                formatter.write_dl(members, col_max=24)


def with_sections(sections: Mapping[str, str]) -> type[click.Command]:
    """A command class that lists its options in `sections`, which maps a title to space-separated
    flags.
    """

    class Sectioned(click.Command):
        def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
            rows = {
                each.opts[0]: row
                for each in self.get_params(ctx)
                if (row := each.get_help_record(ctx))
            }
            write_sections(
                formatter, {title: flags.split() for title, flags in sections.items()}, rows
            )

    return Sectioned
