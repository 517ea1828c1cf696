"""`fusecache grow`."""

import click

from fusecache.text import printable
from fusecache.units import format_size
from fusecache_cli.client import Client
from fusecache_cli.live import mnt_argument, name_argument


@click.command("grow")
@mnt_argument
@name_argument
def command(mnt: str, name: str) -> None:
    """Grow an image to its backing device's new size.

    Enlarge the backing device first. All that is cached stays cached. The device
    of `fusecache loop` grows too; any other needs `losetup --set-capacity`.

    \b
    Example:
      truncate --size +10G /hdd/disk.img
      fusecache grow /mnt/fc data
    """
    client = Client(mnt)
    client.device(name)
    client.run(f"Growing {name}", f"{name}/grow")
    size = client.device(name)["size_bytes"]
    click.echo(f"{printable(name)} has its backing device's size, {format_size(size)} ({size} bytes)")
