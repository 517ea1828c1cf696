"""`fusecache attach`."""

import click

from fusecache_cli.client import Client
from fusecache_cli.live import mnt_argument, name_argument


@click.command("attach")
@mnt_argument
@name_argument
def command(mnt: str, name: str) -> None:
    """Cache a detached backing device again.

    The image stays open and in use, and starts with nothing cached.

    \b
    Example:
      fusecache attach /mnt/fc data
    """
    client = Client(mnt)
    if client.device(name)["state"] == "no cache":
        client.write(f"{name}/attach", client.status()["pool"]["uuid"])
