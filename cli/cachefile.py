"""Makes the files that become cache devices. Each step undoes itself if the format does not go through."""

import contextlib
import errno
import os
from collections.abc import Iterator

from fusecache.errors import FusecacheError
from fusecache.syscalls import forbid_copy_on_write, fsync_path
from fusecache.text import printable
from fusecache.units import format_size


@contextlib.contextmanager
def created(path: str) -> Iterator[None]:
    """An empty file that only its owner can read, since it will hold the disks' data."""
    path = os.path.realpath(path)
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except OSError as error:
        way_out = "make its directory first" if error.errno == errno.ENOENT else "choose another place"
        raise FusecacheError(f"cannot create {printable(path)}: {error.strerror}; {way_out}") from None
    try:
        forbid_copy_on_write(descriptor)
        yield
    except BaseException:
        os.unlink(path)
        raise
    finally:
        os.close(descriptor)
    _sync_directory(os.path.dirname(path))


@contextlib.contextmanager
def resized(path: str, size_bytes: int, *, reserve: bool) -> Iterator[None]:
    """The file grows at once, but is cut only afterwards: until then its old content may still count."""
    with open(path, "r+b", buffering=0) as file:
        old_bytes = os.fstat(file.fileno()).st_size
        try:
            _grow(path, file.fileno(), size_bytes, reserve)
            yield
        except BaseException:
            file.truncate(old_bytes)
            raise
        if old_bytes > size_bytes:
            file.truncate(size_bytes)


def _grow(path: str, descriptor: int, size_bytes: int, reserve: bool) -> None:
    status, host = os.fstat(descriptor), os.fstatvfs(descriptor)
    free_bytes = host.f_bavail * host.f_frsize
    try:
        # Asking first spares the host's other programs a moment without any space.
        if reserve and host.f_blocks and size_bytes - status.st_blocks * 512 > free_bytes:
            raise OSError(errno.ENOSPC, f"only {format_size(free_bytes)} is free on its filesystem")
        if status.st_size < size_bytes:
            os.ftruncate(descriptor, size_bytes)
        if reserve:
            _reserve(descriptor, size_bytes)
        os.fsync(descriptor)
    except OSError as error:
        raise FusecacheError(
            f"no space for {format_size(size_bytes)} at {printable(path)}: {error.strerror}; "
            "give a smaller --size, or make room",
            error.errno or errno.EIO,
        ) from None


def _reserve(descriptor: int, size_bytes: int) -> None:
    try:
        os.posix_fallocate(descriptor, 0, size_bytes)
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:
            raise


def _sync_directory(path: str) -> None:
    with contextlib.suppress(OSError):
        fsync_path(path)
