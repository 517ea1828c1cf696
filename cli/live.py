"""The arguments and options that the commands for a running mount share."""

import contextlib
import os

import click

from fusecache.errors import FusecacheError
from fusecache.fs.mounttable import our_mount_at
from fusecache_cli.client import Client
from fusecache_cli.params import Parsed
from fusecache_cli.waiting import answer_of

DISCARD_WORD = "discard-dirty-data"
FIRST_ANSWER_SECONDS = 20.0


def _complete_name(ctx: click.Context, param: click.Parameter, incomplete: str) -> list[str]:
    try:
        status = Client(ctx.params.get("mnt") or ".").status()
    except FusecacheError:
        return []
    members = status["devices"] + (status["caches"] if ctx.command.name == "unregister" else [])
    return [member["name"] for member in members if member["name"].startswith(incomplete)]


def await_answer(path: str, limit_seconds: float | None = None) -> None:
    """Gives up on a server that hangs, before a command has changed anything. Other faults show later."""

    def ask() -> None:
        if our_mount_at(os.path.realpath(path)) or image_at(path):  # on others, it could set off an automount
            os.statvfs(path)

    with contextlib.suppress(OSError):
        answer_of(path, ask, limit_seconds or FIRST_ANSWER_SECONDS)


def _answering(ctx: click.Context, param: click.Parameter, mnt: str) -> str:
    if not ctx.resilient_parsing:
        timeout = ctx.params.get("timeout")  # click takes the options that were given before the arguments
        await_answer(mnt, max(timeout, 2.0) if isinstance(timeout, int | float) else None)
    return mnt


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


mnt_argument = click.argument("mnt", type=Parsed("path", str, files=True), callback=_answering)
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


def in_quotes(word: str) -> str:
    """A value that starts with a quote is read as a shell would read it, so any name and path get through."""
    return "'" + word.replace("'", "'\\''") + "'"
