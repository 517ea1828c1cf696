"""From a location, as a user writes it, to an open and locked device."""

import contextlib
import errno
import os
import resource
from functools import partial

import trio

from fusecache.devices.blocking import in_thread
from fusecache.devices.files import device_for
from fusecache.devices.local import OpenedFile
from fusecache.devices.queued import QueuedDevice
from fusecache.devices.uri import is_uri
from fusecache.errors import FusecacheError

WAYS_OUT = {
    errno.ENOENT: "check the path, and that its disk is attached",
    errno.EACCES: "run as a user who may read and write it",
    errno.EPERM: "run as a user who may read and write it",
    errno.EROFS: "mount its filesystem writable",
    errno.EMFILE: "raise the limit on open files (ulimit -n)",
}


async def open_device(
    location: str,
    nursery: trio.Nursery,
    *,
    read_only: bool = False,
    user: str = "",
    lock_fd: int | None = None,
) -> QueuedDevice:
    """Opens a file, a block device or an NBD URI, or raises FusecacheError. Can be cancelled at any time.

    `user` is shown to whoever is refused the device meanwhile. `lock_fd` is a copy of an earlier device's
    `lock_fd`, and stays the caller's to close. Readers share a file with each other, but not with a writer.
    A device may turn out `read_only` without being asked to be.
    """
    _raise_descriptor_limit()
    if is_uri(location):
        from fusecache.devices.nbd import open_nbd

        return await open_nbd(location, nursery, read_only=read_only, user=user, lock_fd=lock_fd)
    if not location or "\0" in location:
        raise FusecacheError(f"{location!r} is not a path; name a file, a block device or an NBD URI")
    try:
        opened = await in_thread(partial(_open_file, location, read_only, user, lock_fd))
    except OSError as error:
        code = error.errno or errno.EIO
        way_out = WAYS_OUT.get(code, "check the path and the device")
        raise FusecacheError(f"cannot open {location}: {os.strerror(code)}; {way_out}", code) from error
    return device_for(opened)


def _open_file(location: str, read_only: bool, user: str, lock_fd: int | None) -> OpenedFile:
    # Links stay as they are, since /dev/disk/by-id outlasts what it points to; but ".." must follow them.
    path = os.path.realpath(location) if ".." in location.split("/") else os.path.abspath(location)
    return OpenedFile(path, read_only=read_only, user=user, lock_fd=lock_fd)


def _raise_descriptor_limit() -> None:
    """A device takes up to nine descriptors, so a full pool needs more than the usual 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft < min(hard, 8192):
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
