"""Tells a file or block device that a range holds nothing of use."""

import fcntl
import io
import os
import stat
import struct

from fusecache.syscalls import fallocate

BLKDISCARD = 0x1277
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 0x01, 0x02, 0x10


def trim(file: io.FileIO, offset: int, length: int) -> None:
    """Blocks, and closes the file. One that has all its space keeps it, so that no later write lacks room."""
    with file:
        status = os.fstat(file.fileno())
        if stat.S_ISBLK(status.st_mode):
            fcntl.ioctl(file, BLKDISCARD, struct.pack("QQ", offset, length))
            return
        mode = KEEP_SIZE | (ZERO_RANGE if status.st_blocks * 512 >= status.st_size else PUNCH_HOLE)
        fallocate(file.fileno(), mode, offset, length)
