"""`fusecache unpin`."""

import click

from fusecache_cli.client import Client
from fusecache_cli.live import mnt_argument, name_argument, range_words
from fusecache_cli.params import RANGE


@click.command("unpin")
@mnt_argument
@name_argument
@click.option("--range", "span", type=RANGE, help="The bytes to release, such as 0:1G.  [default: all]")
def command(mnt: str, name: str, span: tuple[int, int | None] | None) -> None:
    """Release what `warm --pin` has pinned.

    The data stays cached until other data needs its room.

    \b
    Example:
      fusecache unpin /mnt/fc data --range 0:512M
    """
    client = Client(mnt)
    client.device(name)
    client.run(f"Unpinning {name}", f"{name}/unpin", range_words(span))
