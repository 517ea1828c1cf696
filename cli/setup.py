"""`fusecache setup`."""

import os

import click

from fusecache.text import printable
from fusecache_cli.live import mnt_argument
from fusecache_cli.notes import note
from fusecache_cli.params import BACKING, LOCATION, MODE, SIZE, NamedDevice


@click.command("setup")
@mnt_argument
@click.option("--cache", type=LOCATION, required=True, help="A fast file or block device: blank, or a cache.")
@click.option("--size", type=SIZE, help="Of a new cache. Default: the size that it has.")
@click.option("--backing", type=BACKING, required=True, help="A slow file, block device or NBD URI.")
@click.option(
    "--at", "folder", type=click.Path(file_okay=False), metavar="DIR", help="Mount its filesystem here."
)
@click.option("--mode", type=MODE, help="writethrough (the default), writeback, writearound or none.")
def command(
    mnt: str, cache: str, size: int | None, backing: NamedDevice, folder: str | None, mode: str | None
) -> None:
    """Cache a disk, now and after every reboot.

    Formats the cache if it is blank, mounts the pool at MNT, attaches a loop
    device, mounts the disk's filesystem at DIR, and does what `enable` does. It
    makes the folders, but no filesystem, and the disk keeps its content. If a
    step fails, the earlier ones are undone. Run again, it changes nothing.

    \b
    Example:
      fusecache setup /mnt/fc --cache /ssd/cache.bin --size 20G \\
          --backing data=/dev/sdb1 --at /srv --mode writeback
    """
    from fusecache.control.writes import default_name
    from fusecache.fs.mounttable import lies_in
    from fusecache_cli.boot import system
    from fusecache_cli.boot.assembly import Setup
    from fusecache_cli.enable import enable

    mountpoint, folder = os.path.realpath(mnt), None if folder is None else os.path.realpath(folder)
    if folder and (lies_in(folder, mountpoint) or lies_in(mountpoint, folder)):
        raise click.UsageError("--at and MNT must be separate folders, such as /srv and /mnt/fc")
    system.require_root(
        "setup", "Without root, `fusecache format` and `fusecache mount` give an image to use as a file."
    )
    system.require_systemd(
        "Use `fusecache format`, `mount` and `loop`, and `CACHE MNT fusecache nofail 0 0` in /etc/fstab."
    )
    name = backing.name or default_name(backing.location)
    with Setup(mountpoint, name, backing.location, note) as setup:
        node = setup.run(cache, size, mode, folder)
        is_changed = enable(mountpoint) or setup.has_changed
    result = f"is mounted at {printable(folder)}" if folder else f"is {node}"
    click.echo(
        f"{printable(name)} {result}, and comes back at boot.{'' if is_changed else ' Nothing has changed.'}"
    )
