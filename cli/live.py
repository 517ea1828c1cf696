"""The arguments and options that the commands for a running mount share."""

import os

import click

from fusecache.errors import FusecacheError
from fusecache.fs.mounttable import our_mount_at
from fusecache_cli.client import Client

DISCARD_WORD = "discard-dirty-data"


def _complete_name(ctx: click.Context, param: click.Parameter, incomplete: str) -> list[str]:
    try:
        status = Client(ctx.params.get("mnt") or ".").status()
    except FusecacheError:
        return []
    members = status["devices"] + (status["caches"] if ctx.command.name == "unregister" else [])
    return [member["name"] for member in members if member["name"].startswith(incomplete)]


def image_at(path: str) -> tuple[str, str] | None:
    """MNT and NAME, if this path leads to an entry at the top of a mount."""
    mountpoint, name = os.path.split(os.path.realpath(path))
    return (mountpoint, name) if our_mount_at(mountpoint) else None


def _name_or_path(ctx: click.Context, param: click.Parameter, name: str | None) -> str | None:
    """An image's path stands for MNT NAME."""
    if name is None and not ctx.resilient_parsing and (image := image_at(ctx.params["mnt"])):
        ctx.params["mnt"], name = image
    return name


def _needed_name_or_path(ctx: click.Context, param: click.Parameter, name: str | None) -> str | None:
    name = _name_or_path(ctx, param, name)
    if name is None and not ctx.resilient_parsing:
        ctx.fail("Missing argument 'NAME'. Give MNT NAME, or an image's path.")
    return name


mnt_argument = click.argument("mnt", type=click.Path(readable=False))
name_argument = click.argument(
    "name", required=False, callback=_needed_name_or_path, shell_complete=_complete_name
)
optional_name_argument = click.argument(
    "name", required=False, callback=_name_or_path, shell_complete=_complete_name
)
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
