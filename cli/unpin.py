"""`fusecache unpin`."""

import click

from fusecache_cli.files import Span, find_targets, targets_argument
from fusecache_cli.params import RANGE


@click.command("unpin")
@targets_argument
@click.option(
    "--range", "span", type=RANGE, help="The bytes of an image to release, such as 0:1G.  [default: all]"
)
def command(targets: tuple[str, ...], span: Span | None) -> None:
    """Release what `warm --pin` has pinned.

    The data stays cached until other data needs its room.

    \b
    Examples:
      fusecache unpin /srv/db
      fusecache unpin /mnt/fc data --range 0:512M
    """
    for client, name, batches in find_targets(targets, span):
        for words in batches:
            client.run(f"Unpinning {name}", f"{name}/unpin", words)
