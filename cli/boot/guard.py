"""Makes the bare folder under a mount immutable, so that even root cannot write there while that is away."""

import contextlib
import fcntl
import os
import struct
from collections.abc import Iterator

from fusecache import syscalls
from fusecache_cli.cachefile import FS_IOC_GETFLAGS, FS_IOC_SETFLAGS

FS_IMMUTABLE_FL = 0x10


def set_guard(folder: str, is_on: bool) -> bool:
    """Returns whether that changed anything. Raises OSError."""
    with _bare(folder) as fd:
        (flags,) = struct.unpack_from("I", fcntl.ioctl(fd, FS_IOC_GETFLAGS, bytes(8)))
        if bool(flags & FS_IMMUTABLE_FL) == is_on:
            return False
        fcntl.ioctl(fd, FS_IOC_SETFLAGS, struct.pack("II", flags ^ FS_IMMUTABLE_FL, 0))
        os.fsync(fd)
    return True


@contextlib.contextmanager
def _bare(folder: str) -> Iterator[int]:
    with contextlib.ExitStack() as stack:
        parent = syscalls.open_without_submounts(os.path.dirname(folder))
        stack.callback(os.close, parent)
        fd = os.open(os.path.basename(folder), os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
        stack.callback(os.close, fd)
        yield fd
