"""`fusecache umount`."""

import os

import click

from fusecache.errors import FusecacheError
from fusecache.text import printable, shell_word
from fusecache.units import format_size
from fusecache_cli.client import Client
from fusecache_cli.drain import drain
from fusecache_cli.live import discard_option, mnt_argument


@click.command("umount")
@mnt_argument
@click.option("--keep-dirty", is_flag=True, help="Leave dirty data in the cache for the next mount.")
@discard_option
def command(mnt: str, keep_dirty: bool, discard_dirty: bool) -> None:
    """Drain, unmount, and wait for the server to end.

    Afterwards each backing device holds all of its image. Idle loop devices
    that `fusecache loop` made are released. If the mount is in use, nothing
    changes and the error says by whom.

    \b
    Example:
      umount /srv && fusecache umount /mnt/fc
    """
    from fusecache.fs import ending, mounting
    from fusecache.fs.mounttable import our_mount_at

    if keep_dirty and discard_dirty:
        raise click.UsageError("--keep-dirty and --discard-dirty-data contradict each other")
    mountpoint = os.path.realpath(mnt)
    os.chdir("/")
    mount = our_mount_at(mountpoint)
    if mount and mounting.is_dead(mountpoint):
        _clear(mountpoint, mount.source, keep_dirty)
        return
    if mount is None and os.path.ismount(mountpoint):
        raise FusecacheError(
            f"{printable(mountpoint)} is not a fusecache mount; use `umount {shell_word(mountpoint)}`"
        )
    client = Client(mountpoint)
    ending.refuse_if_busy(mountpoint)
    if not keep_dirty:
        _drain(client, discard_dirty)
    # A loop device writes out its own page cache as it goes.
    if ending.release_loops(mountpoint) and not keep_dirty:
        _drain(client, discard_dirty)
    status = client.status()
    for device in status["devices"] if keep_dirty else ():
        _flush(os.path.join(mountpoint, device["name"]))
    ending.unmount_and_wait(mountpoint, status["pid"])
    if dirty_bytes := status["pool"]["dirty_bytes"]:
        click.echo(
            f"{format_size(dirty_bytes)} of dirty data stays in the cache. "
            "Do not use the backing devices without it.",
            err=True,
        )


def _drain(client: Client, discard_dirty: bool) -> None:
    try:
        drain(client, discard_dirty=discard_dirty)
    except FusecacheError as error:
        advice = "It is still mounted; --keep-dirty unmounts without draining."
        raise FusecacheError(f"{error}\n{advice}", error.errno) from None


def _flush(image: str) -> None:
    """The server does this as it stops, but can tell only its log of a failure."""
    try:
        with open(image, "rb") as file:
            os.fsync(file.fileno())
    except OSError as error:
        click.echo(f"{printable(image)}: unflushed writes may be lost: {error.strerror}", err=True)


def _clear(mountpoint: str, cache: str, keep_dirty: bool) -> None:
    from fusecache.fs.ending import clear_dead_mount

    for line in clear_dead_mount(mountpoint):
        click.echo(line, err=True)
    if not keep_dirty:
        raise FusecacheError(
            f"unmounted {printable(mountpoint)}, but its server had died, so nothing was drained\n"
            f"Mount it again, or run `fusecache recover {shell_word(cache)}`."
        )
