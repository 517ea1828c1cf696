"""The arguments and options that the commands for a running mount share."""

import click

from fusecache.errors import FusecacheError
from fusecache_cli.client import Client

DISCARD_WORD = "discard-dirty-data"


def _complete_name(ctx: click.Context, param: click.Parameter, incomplete: str) -> list[str]:
    try:
        status = Client(ctx.params.get("mnt") or ".").status()
    except FusecacheError:
        return []
    members = status["devices"] + (status["caches"] if ctx.command.name == "unregister" else [])
    return [member["name"] for member in members if member["name"].startswith(incomplete)]


mnt_argument = click.argument("mnt", type=click.Path(readable=False))
name_argument = click.argument("name", shell_complete=_complete_name)
optional_name_argument = click.argument("name", required=False, shell_complete=_complete_name)
discard_option = click.option(
    "--discard-dirty-data",
    "discard_dirty",
    is_flag=True,
    help="Give up dirty data that cannot be read or written home, and list it. The rest is still drained.",
)


def range_words(span: tuple[int, int | None] | None) -> list[str]:
    """A `--range` as the control files take it."""
    if span is None:
        return ["all"]
    start, length = span
    return [f"{start}:{'' if length is None else length}"]
