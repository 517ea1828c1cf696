"""`fusecache umount`."""

import contextlib
import errno
import os

import click

from fusecache.errors import FusecacheError
from fusecache.text import printable, shell_word
from fusecache.units import format_size
from fusecache_cli.client import Client
from fusecache_cli.drain import drain
from fusecache_cli.live import discard_option, mnt_argument
from fusecache_cli.params import discard_of_option
from fusecache_cli.waiting import answer_of, say


@click.command("umount")
@mnt_argument
@click.option("--keep-dirty", is_flag=True, help="Leave dirty data in the cache for the next mount.")
@discard_of_option
@discard_option
def command(mnt: str, keep_dirty: bool, discard_of: tuple[str, ...], discard_dirty: bool) -> None:
    """Drain, unmount, and wait for the server to end.

    After exit status 0, each backing device holds all of its image and may be
    used bare. Idle loop devices that `fusecache loop` made are released. If the
    mount is in use, nothing changes and the error says by whom. A read-only
    mount keeps its dirty data, and says so.

    \b
    Example:
      umount /srv && fusecache umount /mnt/fc
    """
    from fusecache.fs import ending, mounting
    from fusecache.fs.mounttable import our_mount_at

    if keep_dirty and (discard_dirty or discard_of):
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
    for name in discard_of:
        client.device(name)
    pool = client.status()["pool"]
    if pool.get("read_only") and pool["dirty_bytes"] and not (discard_dirty or discard_of):
        keep_dirty = True
    ending.refuse_if_busy(mountpoint)
    _is_idle(client)  # for its refusal, which must come before anything changes
    if not keep_dirty:
        _drain(client, discard_of, discard_dirty)
    # A loop device writes out its own page cache as it goes.
    if ending.release_loops(mountpoint) and not keep_dirty:
        _drain(client, discard_of, discard_dirty)
    is_idle, status = _is_idle(client), client.status()
    # The server does this as it stops, but its verdict may be out of reach.
    images = [os.path.join(mountpoint, each["name"]) for each in status["devices"] if keep_dirty]
    failures = answer_of(mountpoint, lambda: [_flush(image) for image in images])
    _hand_back(mountpoint, not keep_dirty)
    try:
        verdict = ending.unmount_and_wait(mountpoint, status["pid"], is_idle=is_idle, say=say)
    except FusecacheError:
        for path in ending.paths_of(mount.device) if mount else [mountpoint]:
            _hand_back(path, False)
        raise
    failure, dirty_bytes = verdict or ("", status["pool"]["dirty_bytes"])
    if failure := failure or next(filter(None, failures), ""):
        raise FusecacheError(f"unmounted {printable(mountpoint)}, but {failure}", errno.EIO)
    kept = (
        f"{format_size(dirty_bytes)} of dirty data stays in the cache. "
        "Do not use the backing devices without it."
    )
    if dirty_bytes and not keep_dirty:
        raise FusecacheError(
            f"unmounted {printable(mountpoint)}, but it was written meanwhile\n{kept}", errno.EBUSY
        )
    if dirty_bytes:
        click.echo(kept, err=True)


def _is_idle(client: Client) -> bool:
    from fusecache.fs import ending

    if ending.are_images_closed(client.mountpoint, client.opens):
        return True
    ending.refuse_if_mounted_elsewhere(client.mountpoint)
    return False


def _drain(client: Client, discard_of: tuple[str, ...], discard_dirty: bool) -> None:
    try:
        for name in discard_of:
            drain(client, name, discard_dirty=True)
        drain(client, discard_dirty=discard_dirty)
    except FusecacheError as error:
        advice = "It is still mounted; --keep-dirty unmounts without draining."
        raise FusecacheError(f"{error}\n{advice}", error.errno) from None


def _hand_back(mountpoint: str, value: bool) -> None:
    with contextlib.suppress(FusecacheError):  # a server of an earlier release lacks the file
        Client(mountpoint).write("pool/hand_back", str(int(value)))


def _flush(image: str) -> str:
    """What went wrong, if anything did."""
    try:
        with open(image, "rb") as file:
            os.fsync(file.fileno())
    except PermissionError:
        pass  # the image has been given to another user
    except OSError as error:
        return f"unflushed writes to {printable(image)} may be lost: {error.strerror}"
    return ""


def _clear(mountpoint: str, cache: str, keep_dirty: bool) -> None:
    from fusecache.fs.ending import clear_dead_mount

    for line in clear_dead_mount(mountpoint):
        click.echo(line, err=True)
    if not keep_dirty:
        raise FusecacheError(
            f"unmounted {printable(mountpoint)}, but its server had died, so nothing was drained\n"
            f"Mount it again, or run `fusecache recover {shell_word(cache)}`."
        )
