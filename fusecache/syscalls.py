"""System calls that `os` lacks, at least in a Python built on an old C library, like conda-forge's."""

import ctypes
import os
from pathlib import Path

MFD_CLOEXEC = 1
SYS_PIDFD_OPEN = 434  # glibc has a function for it only since 2.36
SYS_OPEN_TREE, AT_FDCWD, OPEN_TREE_CLONE = 428, -100, 1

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


def _checked(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result
