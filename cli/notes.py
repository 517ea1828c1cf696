"""What a command tells the user beside its result."""

import click

from fusecache.text import printable_lines, redacted


def note(text: str) -> None:
    click.echo(f"fusecache: {printable_lines(redacted(text))}", err=True)
