"""`fusecache loop`."""

import errno
import os

import click

from fusecache.errors import FusecacheError
from fusecache.text import printable
from fusecache_cli.client import Client
from fusecache_cli.live import mnt_argument, name_argument
from fusecache_cli.params import SIZE


@click.command("loop")
@mnt_argument
@name_argument
@click.option("--sector-size", "sector_bytes", type=SIZE, help="512, 1024, 2048 or 4096.")
def command(mnt: str, name: str, sector_bytes: int | None) -> None:
    """Attach an image to a loop device, and print its path.

    The device uses direct I/O and shows its partitions. Its sector size is that
    of the image's GPT, or else of the backing device. If the image has such a
    device already, that one is printed.
    This needs root; an ordinary user's mount also needs --allow-other.

    \b
    Example:
      mount "$(fusecache loop /mnt/fc data)" /srv
    """
    from fusecache.fs import loops

    if sector_bytes not in (None, *loops.SECTOR_SIZES):
        raise click.UsageError(f"--sector-size takes 512, 1024, 2048 or 4096, not {sector_bytes}")
    mountpoint = os.path.realpath(mnt)
    try:
        device = Client(mountpoint).device(name)
    except FusecacheError as error:
        if error.errno != errno.EACCES or os.geteuid() != 0:
            raise
        raise FusecacheError(
            f"{printable(mountpoint)} is another user's mount, and closed even to root; "
            "mount it with --allow-other"
        ) from None
    click.echo(loops.attach(os.path.join(mountpoint, name), device["sector_bytes"], sector_bytes))
