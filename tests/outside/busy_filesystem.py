"""`python busy_filesystem.py FOLDER FILE` shows FILE as FOLDER/disk, and takes a transfer at the third try.

While FILE.jammed exists, it takes none.
"""

import collections
import errno
import os
import stat
import sys

import pyfuse3
import trio


class Busy(pyfuse3.Operations):
    def __init__(self, path):
        super().__init__()
        self.path, self.fd, self.tries = path, os.open(path, os.O_RDWR), collections.Counter()

    def hesitate(self, *transfer):
        self.tries[transfer] += 1
        if self.tries[transfer] % 3 or os.path.exists(f"{self.path}.jammed"):
            raise pyfuse3.FUSEError(errno.EAGAIN)

    async def getattr(self, inode, ctx=None):
        entry = pyfuse3.EntryAttributes()
        entry.st_ino, entry.st_size, entry.st_nlink = inode, os.fstat(self.fd).st_size, 1
        entry.st_mode = 0o700 | (stat.S_IFDIR if inode == pyfuse3.ROOT_INODE else stat.S_IFREG)
        entry.attr_timeout = 0
        return entry

    async def lookup(self, parent, name, ctx=None):
        if name != b"disk":
            raise pyfuse3.FUSEError(errno.ENOENT)
        return await self.getattr(2)

    async def open(self, inode, flags, ctx):
        return pyfuse3.FileInfo(fh=inode, direct_io=True)

    async def read(self, handle, offset, length):
        self.hesitate("read", offset)
        return os.pread(self.fd, length, offset)

    async def write(self, handle, offset, data):
        self.hesitate("write", offset)
        return os.pwrite(self.fd, data, offset)

    async def fsync(self, handle, datasync):
        if datasync:
            self.hesitate("flush")


if __name__ == "__main__":
    pyfuse3.init(Busy(sys.argv[2]), sys.argv[1], {"fsname=busy"})
    trio.run(pyfuse3.main)
