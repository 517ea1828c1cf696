"""What Linux can tell about an open file or block device."""

import ctypes
import fcntl
import os
import stat
import struct
from pathlib import Path
from typing import NamedTuple

# From statfs(2).
FILESYSTEMS = {
    0xEF53: "ext4",
    0x58465342: "xfs",
    0x9123683E: "btrfs",
    0xF2F52010: "f2fs",
    0x2FC12FC1: "zfs",
    0xCA451A4E: "bcachefs",
    0x794C7630: "overlay",
    0x00C36400: "ceph",
    0x01021994: "tmpfs",
    0x858458F6: "ramfs",
    0x6969: "nfs",
    0xFF534D42: "smb",
    0xFE534D42: "smb",
}
BLKROGET, BLKSSZGET, BLKIOOPT, LOOP_GET_STATUS64 = 0x125E, 0x1268, 0x1279, 0x4C05
AT_EMPTY_PATH, AT_STATX_DONT_SYNC = 0x1000, 0x4000
STATX_BLOCKS, STATX_BTIME, STATX_DIOALIGN = 0x400, 0x800, 0x2000

_libc = ctypes.CDLL(None, use_errno=True)


class Statx(NamedTuple):
    birth_ns: int | None
    direct_alignment: int | None  # 0 if the file has no direct I/O


class Glance(NamedTuple):
    allocated_bytes: int
    device: int  # a block device's own number, or that of a file's filesystem


class Loop(NamedTuple):
    """What lies under a loop device."""

    path: str
    key: str
    offset: int


def statx(fd: int) -> Statx:
    result = ctypes.create_string_buffer(256)
    if _libc.statx(fd, b"", AT_EMPTY_PATH, STATX_BTIME | STATX_DIOALIGN, result):
        return Statx(None, None)
    (known,) = struct.unpack_from("I", result, 0)
    seconds, nanoseconds = struct.unpack_from("qI", result, 80)
    alignment = max(struct.unpack_from("II", result, 152))
    return Statx(
        seconds * 10**9 + nanoseconds if known & STATX_BTIME and seconds else None,
        alignment if known & STATX_DIOALIGN else None,
    )


def glance(fd: int) -> Glance | None:
    """The attributes that the kernel has at hand, so this never waits for a device."""
    result = ctypes.create_string_buffer(256)
    if _libc.statx(fd, b"", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_BLOCKS, result):
        return None
    (sectors,), numbers = struct.unpack_from("Q", result, 48), struct.unpack_from("4I", result, 128)
    return Glance(sectors * 512, os.makedev(*numbers[:2]) or os.makedev(*numbers[2:]))


def filesystem_of(fd: int) -> str:
    result = ctypes.create_string_buffer(256)
    if _libc.fstatfs(fd, result):
        return "other"
    return FILESYSTEMS.get(struct.unpack_from("L", result)[0] & 0xFFFFFFFF, "other")


def ioctl_number(fd: int, request: int) -> int:
    return int(struct.unpack_from("I", fcntl.ioctl(fd, request, bytes(8)))[0])


def attribute(folder: Path, name: str) -> str:
    """The text of a sysfs file, or "" if there is none."""
    try:
        return os.fsdecode((folder / name).read_bytes()).strip()
    except OSError:
        return ""


def sysfs_folder(device_number: int) -> Path:
    return Path(f"/sys/dev/block/{os.major(device_number)}:{os.minor(device_number)}").resolve()


def disk_of(folder: Path) -> tuple[Path, int]:
    """The sysfs folder of a block device's disk, and the device's offset on that disk."""
    start = attribute(folder, "start")
    return (folder.parent, int(start) * 512) if start else (folder, 0)


def whole_disk(status: os.stat_result) -> tuple[Path, int]:
    return disk_of(sysfs_folder(status.st_rdev))


def loop_under(fd: int, status: os.stat_result) -> Loop | None:
    disk, start = whole_disk(status)
    path = attribute(disk, "loop/backing_file")
    if not path:
        return None
    device, inode, node, offset = struct.unpack_from("4Q", fcntl.ioctl(fd, LOOP_GET_STATUS64, bytes(232)))
    return Loop(path, f"block:{node}" if node else f"file:{device}:{inode}", offset + start)


def key_of(fd: int) -> str:
    """The same for all paths to one disk, and different for any other, but only until the next boot."""
    status = os.fstat(fd)
    if stat.S_ISREG(status.st_mode):
        return f"file:{status.st_dev}:{status.st_ino}"
    loop = loop_under(fd, status)
    return f"block:{status.st_rdev}" if loop is None else at_offset(loop.key, loop.offset)


def at_offset(name: str, offset: int) -> str:
    return f"{name}+{offset}" if offset else name
