"""Makes the bare folder under a mount immutable, so that even root cannot write there while that is away."""

import contextlib
import os
from collections.abc import Iterator

from fusecache import syscalls


def set_guard(folder: str, is_on: bool) -> bool:
    """Returns whether that changed anything. Raises OSError."""
    with _bare(folder) as fd:
        flags = syscalls.file_flags(fd)
        if bool(flags & syscalls.FS_IMMUTABLE_FL) == is_on:
            return False
        syscalls.set_file_flags(fd, flags ^ syscalls.FS_IMMUTABLE_FL)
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
