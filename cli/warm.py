"""`fusecache warm`."""

import errno
from functools import partial

import click

from fusecache.errors import FusecacheError
from fusecache.units import format_size
from fusecache_cli.client import Client
from fusecache_cli.files import RANGES_AT_ONCE, Span, find_targets, targets_argument
from fusecache_cli.params import RANGE


def _check(pin: bool, client: Client, ranges: int, size_bytes: int) -> None:
    """The mount judges one batch of ranges at a time."""
    if pin and ranges > RANGES_AT_ONCE:
        raise FusecacheError(
            f"that lies in {ranges} pieces, and an image can have {RANGES_AT_ONCE} pinned; pin less",
            errno.ENOSPC,
        )
    pool = client.status()["pool"]
    if not pin and 0 < pool["capacity_bytes"] < size_bytes:
        raise FusecacheError(
            f"{format_size(size_bytes)} does not fit into a cache of {format_size(pool['capacity_bytes'])}; "
            "choose fewer files",
            errno.ENOSPC,
        )


@click.command("warm")
@targets_argument
@click.option(
    "--range", "span", type=RANGE, help="The bytes of an image to load, such as 0:1G.  [default: all]"
)
@click.option("--pin", is_flag=True, help="Keep it cached, also across restarts, until `unpin`.")
def command(targets: tuple[str, ...], span: Span | None, pin: bool) -> None:
    """Load files or an image into the cache, or pin them there.

    A PATH is an image, or a file or folder in a filesystem on one. A pin holds the places where the files lie
    now, so unpin them before they are deleted or moved.

    \b
    Examples:
      fusecache warm /srv/db --pin
      fusecache warm /mnt/fc data --range 0:512M
    """
    for client, name, batches in find_targets(targets, span, pin, partial(_check, pin)):
        for words in batches:
            client.run(f"Warming {name}", f"{name}/{'pin' if pin else 'warm'}", words)
