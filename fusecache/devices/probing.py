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
BLKROGET, BLKSSZGET, LOOP_GET_STATUS64, FS_IOC_GETVERSION = 0x125E, 0x1268, 0x4C05, 0x80087601
AT_EMPTY_PATH, STATX_BTIME, STATX_DIOALIGN = 0x1000, 0x800, 0x2000
SERIAL_NUMBERS = ("wwid", "device/wwid", "dm/uuid", "md/uuid", "serial", "device/serial")

_libc = ctypes.CDLL(None, use_errno=True)


class Statx(NamedTuple):
    birth_ns: int | None
    direct_alignment: int | None  # 0 if the file has no direct I/O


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


def whole_disk(status: os.stat_result) -> tuple[Path, int]:
    """The sysfs folder of a block device's disk, and the device's offset on that disk."""
    folder = Path(f"/sys/dev/block/{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}").resolve()
    start = attribute(folder, "start")
    return (folder.parent, int(start) * 512) if start else (folder, 0)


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
    return f"block:{status.st_rdev}" if loop is None else _at(loop.key, loop.offset)


def identity_of(fd: int, path: str) -> str:
    """Survives reboots and renames where the disk or filesystem gives anything to go by."""
    status = os.fstat(fd)
    if stat.S_ISREG(status.st_mode):
        return _file_identity(fd, status) or f"path:{os.path.realpath(path)}"
    if loop := loop_under(fd, status):
        return _at(_identity_at(loop.path), loop.offset)
    disk, start = whole_disk(status)
    for name in SERIAL_NUMBERS:
        if serial := attribute(disk, name):
            return _at(f"disk:{'_'.join(serial.split())}", start)
    return f"path:{os.path.realpath(path)}"


def _at(name: str, offset: int) -> str:
    return f"{name}+{offset}" if offset else name


def _identity_at(path: str) -> str:
    try:
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return f"path:{path}"
    try:
        return identity_of(fd, path)
    finally:
        os.close(fd)


def _file_identity(fd: int, status: os.stat_result) -> str | None:
    birth_ns = statx(fd).birth_ns
    if birth_ns is None:
        return None
    identity, filesystem = f"file:{status.st_ino}:{birth_ns}", filesystem_of(fd)
    if filesystem in ("ext4", "xfs", "btrfs"):  # they can reuse an inode within one tick of the clock
        identity += f":{ioctl_number(fd, FS_IOC_GETVERSION):x}"
    if filesystem in ("ext4", "btrfs"):  # derived from the UUID there; elsewhere from a device number
        identity += f":{os.fstatvfs(fd).f_fsid:x}"
    return identity
