"""What a request that failed tells the kernel."""

import errno
import logging

from fusecache.errors import FusecacheError

log = logging.getLogger("fusecache")


def errno_for(error: Exception) -> int:
    """An exception that nobody meant to raise is logged, and fails its request alone."""
    if not isinstance(error, OSError | FusecacheError):
        log.error("internal error in a request", exc_info=error)
    return code_of(error)


def code_of(error: Exception) -> int:
    return for_kernel(error.errno or errno.EIO) if isinstance(error, OSError | FusecacheError) else errno.EIO


def must_refuse_probe(size_bytes: int, offset: int) -> bool:
    """Of a read of one byte, which can only be a direct one. If that works at offset 0, QEMU takes the
    alignment for 4096, and will not write to an image whose size is no multiple of that.
    """
    return offset == 0 and size_bytes % 4096 != 0


def for_kernel(code: int) -> int:
    """After one ENOSYS the kernel would report success for every fsync. It rejects codes above 511."""
    return code if 0 <= code < 512 and code != errno.ENOSYS else errno.EIO
