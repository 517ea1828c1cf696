"""`fusecache detach`."""

import click

from fusecache_cli.client import Client
from fusecache_cli.live import DISCARD_WORD, discard_option, mnt_argument, name_argument


@click.command("detach")
@mnt_argument
@name_argument
@discard_option
def command(mnt: str, name: str, discard_dirty: bool) -> None:
    """Drain a backing device, and stop caching it.

    The image stays open and in use; its requests then go straight to the
    backing device. `attach` turns caching on again.

    \b
    Example:
      fusecache detach /mnt/fc data
    """
    client = Client(mnt)
    client.device(name)
    client.run(f"Detaching {name}", f"{name}/detach", [DISCARD_WORD] if discard_dirty else [])
