"""`fusecache disable`."""

import os

import click

from fusecache.text import printable
from fusecache_cli.live import mnt_argument
from fusecache_cli.notes import note


@click.command("disable")
@mnt_argument
def command(mnt: str) -> None:
    """Undo `enable`, so that the pool no longer starts at boot.

    The pool may be mounted or not, and stays so. A backing disk whose data may
    be stale stays hidden: drain and unmount the pool, and run this again.

    \b
    Example:
      umount /srv && fusecache umount /mnt/fc && fusecache disable /mnt/fc
    """
    from fusecache_cli.boot import install, system

    system.require_root("disable", "`fusecache umount` stops a pool of your own.")
    changes = install.disable(os.path.realpath(mnt), note)
    for line in changes or [
        f"{printable(os.path.realpath(mnt))} does not start at boot; nothing has changed."
    ]:
        click.echo(line)
