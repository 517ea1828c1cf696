"""System calls that `os` lacks, at least in a Python built on an old C library, like conda-forge's."""

import contextlib
import ctypes
import fcntl
import os
import struct
from pathlib import Path

MFD_CLOEXEC = 1
SYS_PIDFD_OPEN = 434  # glibc has a function for it only since 2.36
SYS_OPEN_TREE, AT_FDCWD, OPEN_TREE_CLONE = 428, -100, 1
# From linux/fs.h. The requests are declared with a long, though the kernel moves an int.
_LONG = struct.calcsize("l") << 16
FS_IOC_GETFLAGS, FS_IOC_SETFLAGS = 0x80006601 | _LONG, 0x40006602 | _LONG
FS_IMMUTABLE_FL, FS_NOCOW_FL = 0x10, 0x00800000

_libc = ctypes.CDLL(None, use_errno=True)


def memfd_create(name: str) -> int:
    return _checked(_libc.memfd_create(os.fsencode(name), MFD_CLOEXEC))


def pidfd_open(pid: int) -> int:
    return _checked(_libc.syscall(*map(ctypes.c_long, (SYS_PIDFD_OPEN, pid, 0))))


def fallocate(fd: int, mode: int, offset: int, length: int) -> None:
    _checked(_libc.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def open_without_submounts(folder: str) -> int:
    """A descriptor of the folder in a private copy of its mount, which shows what other mounts cover."""
    number, start, flags = map(ctypes.c_long, (SYS_OPEN_TREE, AT_FDCWD, OPEN_TREE_CLONE | os.O_CLOEXEC))
    return _checked(_libc.syscall(number, start, os.fsencode(folder), flags))


def fsync_path(path: str | Path) -> None:
    """Of a file or a folder."""
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def file_flags(fd: int) -> int:
    """Those of chattr(1)."""
    return int(struct.unpack_from("I", fcntl.ioctl(fd, FS_IOC_GETFLAGS, bytes(8)))[0])


def set_file_flags(fd: int, flags: int) -> None:
    fcntl.ioctl(fd, FS_IOC_SETFLAGS, struct.pack("II", flags, 0))


def forbid_copy_on_write(fd: int) -> None:
    """Of an empty file, where the filesystem allows it. On btrfs, an overwrite otherwise needs free space."""
    with contextlib.suppress(OSError):
        set_file_flags(fd, file_flags(fd) | FS_NOCOW_FL)


def _checked(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result
