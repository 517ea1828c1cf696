"""What a request that failed tells the kernel."""

import errno
import logging

from fusecache.errors import FusecacheError

log = logging.getLogger("fusecache")


def errno_for(error: Exception) -> int:
    """An exception that nobody meant to raise is logged, and fails its request alone."""
    if not isinstance(error, OSError | FusecacheError):
        log.error("internal error in a request", exc_info=error)
        return errno.EIO
    return for_kernel(error.errno or errno.EIO)


def for_kernel(code: int) -> int:
    """After one ENOSYS the kernel would report success for every fsync. It rejects codes above 511."""
    return code if 0 <= code < 512 and code != errno.ENOSYS else errno.EIO
