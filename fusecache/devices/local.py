"""Opens and locks a file or block device. All of this blocks, so it runs in a thread."""

import errno
import fcntl
import os
import stat

from fusecache.devices import keys, locking, probing
from fusecache.devices.blocking import Descriptors
from fusecache.devices.core import Buffer
from fusecache.devices.identity import identity_of
from fusecache.errors import FusecacheError

PAGE = 4096
# Trying a punch would change the modification time, which is evidence that nobody else wrote to the file.
PUNCHES_HOLES = ("ext4", "xfs", "btrfs", "f2fs", "zfs", "bcachefs", "overlay", "ceph", "tmpfs")
# Elsewhere, as on FUSE, io_uring's first attempt at a transfer can wait for the device on our thread.
NEVER_BLOCKS = ("ext4", "xfs", "btrfs")


class OpenedFile:
    """Has one descriptor for the lock, which may be handed to a successor, and one for I/O, which is not."""

    def __init__(self, location: str, *, read_only: bool, user: str, lock_fd: int | None) -> None:
        self.location, self.read_only = location, read_only
        self.for_lock, self.for_io = Descriptors(), Descriptors()
        try:
            self.lock_fd = self._lock() if lock_fd is None else self.for_lock.keep(os.dup(lock_fd))
            key = probing.key_of(self.lock_fd)
            if not read_only:
                keys.lock_key(key, location, self.for_lock)
            locking.lock_beneath(self.lock_fd, location, self.for_lock, shared=read_only)
            locking.label(key, user, self.for_lock)
            self._open_for_io(is_successor=lock_fd is not None)
        except BaseException:
            self.for_io.close()
            self.for_lock.close()
            raise

    def measure(self) -> int:
        self.size_bytes = os.lseek(self.fd, 0, os.SEEK_END)
        if self.size_bytes % self.alignment:  # a direct write to the last block would make the file longer
            self._set_direct(False)
            self.alignment: int = 1
        return self.size_bytes

    def modified_ns(self) -> int | None:
        if self.is_block:
            return None
        if not self.read_only:
            os.fsync(self.fd)  # a flush leaves the time out, and a power cut would then set it back
        return os.fstat(self.fd).st_mtime_ns

    def _lock(self) -> int:
        mode = os.stat(self.location).st_mode
        if not stat.S_ISREG(mode) and not stat.S_ISBLK(mode):
            kind = (
                "a directory"
                if stat.S_ISDIR(mode)
                else "a socket"
                if stat.S_ISSOCK(mode)
                else "a special file"
            )
            raise FusecacheError(
                f"{self.location} is {kind}; name a regular file, a block device or an NBD URI"
            )
        fd = self._claim_block_device() if stat.S_ISBLK(mode) else self._open(self.location, self.for_lock)
        locking.lock_file(fd, self.location, shared=self.read_only)
        return fd

    def _claim_block_device(self) -> int:
        fds = []
        exclusive = os.O_RDONLY | os.O_EXCL
        if not locking.succeeds(lambda: fds.append(self.for_lock.keep(os.open(self.location, exclusive)))):
            raise locking.in_use(
                self.location, locking.user_of(self.for_lock.keep(os.open(self.location, 0)))
            )
        return fds[0]

    def _open(self, path: str, owner: Descriptors) -> int:
        return owner.keep(os.open(path, os.O_RDONLY if self.read_only else os.O_RDWR))

    def _open_for_io(self, *, is_successor: bool) -> None:
        status = os.fstat(self.lock_fd)
        self.is_block = stat.S_ISBLK(status.st_mode)
        if self.is_block and probing.ioctl_number(self.lock_fd, probing.BLKROGET):
            self.read_only = True
        # By way of the lock, so that it is the locked file even if the path has changed since.
        self.fd = self._open(f"/proc/self/fd/{self.lock_fd}", self.for_io)
        if not self.read_only:
            if not is_successor:
                locking.refuse_if_mounted_by_loop(self.location)
            locking.outwait_late_writes(self.fd, self.location)
        self.needs_a_name = not self.is_block and not self._is_nameless_by_design(status)
        self.identity = identity_of(self.fd, self.location).name
        if self.is_block:
            self._describe_block_device(status)
        else:
            self._describe_file()
        if self.alignment > 1 and not self._direct_works():
            self._set_direct(False)
            self.alignment = 1
        self.measure()

    def _is_nameless_by_design(self, status: os.stat_result) -> bool:
        """As a memfd is. A file that was deleted under the last server is no longer found at its path."""
        try:
            return status.st_nlink == 0 and os.path.samestat(status, os.stat(self.location))
        except OSError:
            return False

    def _describe_block_device(self, status: os.stat_result) -> None:
        disk, _ = probing.whole_disk(status)
        self.sector_bytes = self.alignment = probing.ioctl_number(self.fd, probing.BLKSSZGET)
        self.optimal_bytes = probing.ioctl_number(self.fd, probing.BLKIOOPT)
        self.in_memory = self.may_block = False
        limits = ("queue/write_zeroes_max_bytes", "queue/discard_max_bytes")
        self.zeroes_cheaply = all(probing.attribute(disk, name) not in ("", "0") for name in limits)

    def _describe_file(self) -> None:
        filesystem = probing.filesystem_of(self.fd)
        self.sector_bytes = 512
        preferred = os.fstat(self.fd).st_blksize  # such as a record of ZFS, or an object of CephFS
        self.optimal_bytes = preferred if preferred > PAGE else 0
        self.in_memory = filesystem in ("tmpfs", "ramfs")
        self.may_block = filesystem not in NEVER_BLOCKS
        self.zeroes_cheaply = filesystem in PUNCHES_HOLES
        alignment = probing.statx(self.fd).direct_alignment
        self.alignment = 1 if self.in_memory or alignment == 0 else alignment or PAGE

    def _direct_works(self) -> bool:
        """Some filesystems refuse the flag, others only the first transfer."""
        try:
            self._set_direct(True)
            if not self.is_block:
                os.preadv(self.fd, [Buffer(self.alignment).view()], 0)
        except OSError as error:
            return error.errno != errno.EINVAL
        return True

    def _set_direct(self, direct: bool) -> None:
        fcntl.fcntl(self.fd, fcntl.F_SETFL, os.O_DIRECT if direct else 0)
