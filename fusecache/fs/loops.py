"""Loop devices over images. Those that we attach carry a mark, so that we never release anybody else's."""

import contextlib
import errno
import fcntl
import os
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fusecache.devices.probing import LOOP_GET_STATUS64, attribute
from fusecache.errors import FusecacheError
from fusecache.fs.mounttable import lies_in
from fusecache.text import printable

# From linux/loop.h.
LOOP_CLR_FD, LOOP_SET_CAPACITY, LOOP_CONFIGURE, LOOP_CTL_GET_FREE = 0x4C01, 0x4C07, 0x4C0A, 0x4C82
READ_ONLY, PARTITIONS, DIRECT_IO = 1, 8, 16
CONFIG = struct.Struct("=II52xI64s112x64x")  # descriptor, sector size, flags, reference
STATUS = struct.Struct("=56x64s112x")  # reference

GPT_HEADER = struct.Struct("<8s16xQ")  # signature, its own sector
SECTOR_SIZES = (512, 1024, 2048, 4096)

MARK = b"fusecache-"
RELEASE_SECONDS = 5.0


class Loop(NamedTuple):
    node: str
    file: str

    @property
    def folder(self) -> Path:
        return Path("/sys/block", os.path.basename(self.node))

    @property
    def sector_bytes(self) -> int:
        return int(attribute(self.folder, "queue/logical_block_size") or 0)

    def is_ours(self) -> bool:
        """False also if we may not open it, or if its mount is dead."""
        with contextlib.suppress(OSError), _opened(self.node) as fd:
            reference: bytes = STATUS.unpack(fcntl.ioctl(fd, LOOP_GET_STATUS64, bytes(STATUS.size)))[0]
            return reference.startswith(MARK)
        return False

    def is_claimed(self) -> bool:
        """Whether a filesystem, a volume or swap is on it or on one of its partitions."""
        try:
            with _opened(self.node, os.O_EXCL):
                return False
        except OSError as error:
            return error.errno == errno.EBUSY

    def is_attached(self) -> bool:
        return attribute(self.folder, "loop/backing_file") == self.file

    def release(self) -> bool:
        """Detaches it. While another process has it open, as udev may, that happens at the last close."""
        with contextlib.suppress(OSError), _opened(self.node) as fd:
            fcntl.ioctl(fd, LOOP_CLR_FD)
        deadline = time.monotonic() + RELEASE_SECONDS
        while self.is_attached() and time.monotonic() < deadline:
            time.sleep(0.01)
        return not self.is_attached()


def loops_over(path: str) -> list[Loop]:
    """The loop devices over one image, or over all of a mount point's. The path must be a real one."""
    folders = sorted(Path("/sys/block").glob("loop*"))
    loops = [Loop(f"/dev/{folder.name}", attribute(folder, "loop/backing_file")) for folder in folders]
    return [loop for loop in loops if loop.file and lies_in(loop.file, path)]


def attach(image: str, backing_sector_bytes: int, asked_sector_bytes: int | None = None) -> str:
    """Returns the image's loop device. Two over one image would each cache blocks that the other changes."""
    read_only = _is_read_only(image)
    with _loop_control() as control, _opened(image, os.O_DIRECT | (0 if read_only else os.O_RDWR)) as fd:
        fcntl.flock(control, fcntl.LOCK_EX)  # as systemd does, so that two callers take turns
        for loop in loops_over(image):
            if loop.is_ours():
                if asked_sector_bytes not in (None, loop.sector_bytes):
                    raise FusecacheError(
                        f"{loop.node} is attached already, with sectors of {loop.sector_bytes} bytes; "
                        f"unmount what is on it and run `losetup --detach {loop.node}` first",
                        errno.EBUSY,
                    )
                return loop.node
        sector_bytes = asked_sector_bytes or _sector_bytes_of_gpt(fd, backing_sector_bytes)
        flags = DIRECT_IO | PARTITIONS | (READ_ONLY if read_only else 0)
        reference = (MARK + os.fsencode(os.path.basename(image)))[:63]
        node = _configure_free_loop(control, CONFIG.pack(fd, sector_bytes, flags, reference))
    # A kernel may be built without parsers for partition tables.
    with contextlib.suppress(OSError):
        subprocess.run(["partx", "--update", node], capture_output=True)
    return node


def _is_read_only(image: str) -> bool:
    """Its mode does not tell, since the user may set that."""
    try:
        with _opened(image, os.O_RDWR):
            return False
    except OSError as error:
        return error.errno == errno.EROFS


def _sector_bytes_of_gpt(fd: int, otherwise: int) -> int:
    """A GPT's header lies in the second sector, and says so."""
    with contextlib.suppress(OSError):
        start = os.pread(fd, 2 * max(SECTOR_SIZES), 0).ljust(2 * max(SECTOR_SIZES))
        found = [size for size in SECTOR_SIZES if GPT_HEADER.unpack_from(start, size) == (b"EFI PART", 1)]
        if found and otherwise not in found:
            return found[0]
    return otherwise


def _configure_free_loop(control: int, config: bytes) -> str:
    attempts_left = 200
    while True:
        node = f"/dev/loop{fcntl.ioctl(control, LOOP_CTL_GET_FREE)}"
        try:
            with _opened(node, os.O_RDWR) as fd:
                fcntl.ioctl(fd, LOOP_CONFIGURE, config)
            return node
        except OSError as error:
            # Another program took it first, or udev has yet to make the node.
            attempts_left -= 1
            if error.errno not in (errno.EBUSY, errno.ENOENT, errno.ENXIO) or not attempts_left:
                reason = f"cannot attach {node}: {error.strerror}; try `losetup --find --direct-io=on`"
                raise FusecacheError(reason) from None
            time.sleep(0.01)


@contextlib.contextmanager
def _loop_control() -> Iterator[int]:
    try:
        fd = os.open("/dev/loop-control", os.O_RDWR)
    except PermissionError:
        raise FusecacheError(
            "only root may attach loop devices: run this with sudo\n"
            "For that, an ordinary user's mount must have been made with --allow-other."
        ) from None
    except OSError as error:
        reason = printable(f"cannot open /dev/loop-control: {error.strerror}; run `modprobe loop`")
        raise FusecacheError(reason) from None
    try:
        yield fd
    finally:
        os.close(fd)


@contextlib.contextmanager
def _opened(path: str, flags: int = 0) -> Iterator[int]:
    fd = os.open(path, flags)
    try:
        yield fd
    finally:
        os.close(fd)


def follow_growth(image: str) -> None:
    """Makes the kernel fetch the image's new size, and passes it on to our loop devices."""
    with contextlib.suppress(OSError):
        os.stat(image)
        for loop in filter(Loop.is_ours, loops_over(image)):
            with _opened(loop.node) as fd:
                fcntl.ioctl(fd, LOOP_SET_CAPACITY)


if __name__ == "__main__":  # the server runs this as a process of its own, as it must not touch its mount
    follow_growth(sys.argv[1])
