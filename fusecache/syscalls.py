"""System calls that `os` lacks in a Python built against an old C library, such as conda-forge's."""

import ctypes
import os

MFD_CLOEXEC = 1
SYS_PIDFD_OPEN = 434  # glibc has a function for it only since 2.36

_libc = ctypes.CDLL(None, use_errno=True)


def memfd_create(name: str) -> int:
    return _checked(_libc.memfd_create(os.fsencode(name), MFD_CLOEXEC))


def pidfd_open(pid: int) -> int:
    return _checked(_libc.syscall(*map(ctypes.c_long, (SYS_PIDFD_OPEN, pid, 0))))


def fallocate(fd: int, mode: int, offset: int, length: int) -> None:
    _checked(_libc.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def _checked(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result
