"""What the commands that work on an unmounted cache share."""

from __future__ import annotations

import logging
import os
import signal
from collections.abc import Awaitable, Callable, Mapping
from typing import TYPE_CHECKING, TypeVar

import click

from fusecache.errors import FusecacheError
from fusecache.text import counted, printable, printable_lines, redacted
from fusecache.units import format_range, format_size
from fusecache_cli.params import LOCATION

if TYPE_CHECKING:
    from fusecache.engine.host.host import LocalHost
    from fusecache.engine.ranges import Ranges

T = TypeVar("T")


def _refuse_directories(
    ctx: click.Context, param: click.Parameter, paths: tuple[str, ...]
) -> tuple[str, ...]:
    """Most other commands take the mount point here."""
    for path in paths:
        if os.path.isdir(path) and not ctx.resilient_parsing:
            raise FusecacheError(
                f"{printable(path)} is a directory; name a cache file or block device, such as /ssd/cache.bin"
            )
    return paths


caches_argument = click.argument(
    "caches", metavar="CACHE...", type=LOCATION, nargs=-1, required=True, callback=_refuse_directories
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


class _Notes(logging.Handler):
    """The engine's warnings are part of the report. Standard error is kept for the verdict."""

    def emit(self, record: logging.LogRecord) -> None:
        click.echo(f"note: {printable_lines(redacted(record.getMessage()))}")


def run_offline(work: Callable[[LocalHost], Awaitable[T]], *, read_only: bool = False) -> T:
    """Runs engine work on the real devices. SIGTERM interrupts it as Ctrl-C does, so that it cleans up."""
    import trio

    from fusecache.engine.host.host import LocalHost

    user = f"`{click.get_current_context().command_path}`"

    async def run() -> T:
        async with trio.open_nursery() as nursery:
            result = await work(LocalHost(nursery, user=user, read_only=read_only))
            nursery.cancel_scope.cancel()
        return result

    logger = logging.getLogger("fusecache")
    handler = logging.NullHandler() if read_only else _Notes(logging.WARNING)
    logger.addHandler(handler)
    before = signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        return trio.run(run)
    finally:
        signal.signal(signal.SIGTERM, before)
        logger.removeHandler(handler)


def list_ranges(by_image: Mapping[str, Ranges], what: str) -> None:
    """Every range, one a line, since the user must find out what lay there."""
    for name, ranges in by_image.items():
        if ranges:
            amount = f"{format_size(ranges.total_bytes)} in {counted(len(ranges), 'range')}"
            click.echo(f"{printable(name)}: {what}, {amount} (START:LENGTH):")
            click.echo("\n".join(f"  {format_range(start, length)}" for start, length in ranges))
