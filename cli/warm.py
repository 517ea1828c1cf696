"""`fusecache warm`."""

import click

from fusecache_cli.client import Client
from fusecache_cli.live import mnt_argument, name_argument, range_words
from fusecache_cli.params import RANGE


@click.command("warm")
@mnt_argument
@name_argument
@click.option("--range", "span", type=RANGE, help="The bytes to load, such as 0:1G.  [default: all]")
@click.option("--pin", is_flag=True, help="Keep the range cached, also across restarts, until `unpin`.")
def command(mnt: str, name: str, span: tuple[int, int | None] | None, pin: bool) -> None:
    """Load a range of an image into the cache, or pin it there.

    \b
    Examples:
      fusecache warm /mnt/fc data
      fusecache warm /mnt/fc data --range 0:512M --pin
    """
    client = Client(mnt)
    client.device(name)
    client.run(f"Warming {name}", f"{name}/{'pin' if pin else 'warm'}", range_words(span))
