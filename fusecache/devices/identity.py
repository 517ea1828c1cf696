"""What a file or disk is known by, whatever its path, and what shows that nobody has written to it.

All of this blocks, so it runs in a thread. A disk is looked up in sysfs, and is not opened.
"""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fusecache.devices import probing
from fusecache.devices.probing import at_offset, attribute
from fusecache.text import printable

FS_IOC_GETVERSION = 0x80087601
SERIAL_NUMBERS = ("wwid", "device/wwid", "dm/uuid", "md/uuid", "serial", "device/serial")
# Elsewhere, as on NFS, FUSE or FAT, a file may have another inode or birth time after a new mount.
KEEPS_INODES = ("ext4", "xfs", "btrfs", "f2fs", "zfs", "bcachefs", "tmpfs")
SECTORS_WRITTEN, SECTORS_DISCARDED = 6, 13  # fields of a disk's `stat`


class Identity(NamedTuple):
    """An address says only where a device was found. Any other name survives reboots and renames."""

    name: str
    is_address: bool = False
    aliases: tuple[str, ...] = ()  # by its other serial numbers, one of which another kernel may prefer
    partition: str = ""  # its UUID
    under: tuple[str, ...] = ()  # the names of the disk under a file's filesystem, which a clone lacks
    loop_file: str = ""

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name, *self.aliases)


def identity_of(fd: int, path: str) -> Identity:
    status = os.fstat(fd)
    if stat.S_ISREG(status.st_mode):
        return _of_file(fd, status, path)
    return _of_block_device(probing.sysfs_folder(status.st_rdev), path)


def identity_at(path: str) -> Identity | None:
    """None if no file or block device can be seen there."""
    with contextlib.suppress(OSError, ValueError):
        status = os.stat(path)
        if stat.S_ISBLK(status.st_mode):
            return _of_block_device(probing.sysfs_folder(status.st_rdev), path)
        if stat.S_ISREG(status.st_mode):
            with open(path, "rb", buffering=0) as file:
                return identity_of(file.fileno(), path)
    return None


def block_devices(loop_file: str) -> list[str]:
    """The loop devices over this file, or without one all the other block devices; partitions too."""
    return sorted(
        "/dev/" + folder.name.replace("!", "/")
        for folder in Path("/sys/class/block").glob("*")
        if attribute(probing.disk_of(folder.resolve())[0], "loop/backing_file") == loop_file
    )


def seal_of(status: os.stat_result) -> str:
    """A text that stays the same only while nobody writes to the device, or "" if there is none."""
    if stat.S_ISREG(status.st_mode):
        return f"{status.st_mtime_ns} {status.st_size}"
    # The whole disk's counts, since a partition's miss what is written to it by way of the disk.
    disk, _ = probing.whole_disk(status)
    if file := attribute(disk, "loop/backing_file"):
        with contextlib.suppress(OSError):
            return seal_of(os.stat(file))
        return ""
    counts, attachment = attribute(disk, "stat").split(), attribute(disk, "diskseq")
    boot = attribute(Path("/proc/sys/kernel/random"), "boot_id")
    is_counted = attribute(disk, "queue/iostats") == "1" and len(counts) > SECTORS_DISCARDED
    if not (is_counted and attachment and boot and _is_local(disk)):
        return ""
    return f"{boot} {attachment} {counts[SECTORS_WRITTEN]} {counts[SECTORS_DISCARDED]}"


def _is_local(disk: Path) -> bool:
    """Other hosts can write to a network disk, and other programs to the parts of a stacked one."""
    parts = disk.parts
    is_remote = any(part.startswith(("session", "rport-", "nvme-fabrics", "rbd")) for part in parts)
    return not is_remote and "virtual" not in parts


def _address(path: str) -> Identity:
    return Identity(f"path:{os.path.realpath(path)}", is_address=True)


def _of_file(fd: int, status: os.stat_result, path: str) -> Identity:
    birth_ns, filesystem = probing.statx(fd).birth_ns, probing.filesystem_of(fd)
    if birth_ns is None:
        return _address(path)
    name = f"file:{status.st_ino}:{birth_ns}"
    if filesystem in ("ext4", "xfs", "btrfs"):  # they can reuse an inode within one tick of the clock
        name += f":{probing.ioctl_number(fd, FS_IOC_GETVERSION):x}"
    if filesystem in ("ext4", "btrfs"):  # derived from the UUID there; elsewhere from a device number
        name += f":{os.fstatvfs(fd).f_fsid:x}"
    disk = _of_block_device(probing.sysfs_folder(status.st_dev), "")
    names = () if disk.is_address else disk.names
    under = tuple(printable(" on ".join((each, *disk.under[:1]))) for each in names)
    return Identity(name, filesystem not in KEEPS_INODES, under=under)


def _of_block_device(folder: Path, path: str) -> Identity:
    disk, start = probing.disk_of(folder)
    partition = next(_partition_uuids(folder), "").lower() if start else ""
    if file := attribute(disk, "loop/backing_file"):
        below = identity_at(file) or Identity(f"path:{file}", is_address=True)
        name, *aliases = (
            at_offset(each, start + int(attribute(disk, "loop/offset") or 0)) for each in below.names
        )
        partition = partition or below.partition
        return Identity(name, below.is_address, tuple(aliases), partition, below.under, file)
    serials = filter(None, (attribute(disk, each) for each in SERIAL_NUMBERS))
    if names := [at_offset(f"disk:{'_'.join(serial.split())}", start) for serial in serials]:
        return Identity(names[0], aliases=tuple(names[1:]), partition=partition)
    return _address(path)._replace(partition=partition)


def _partition_uuids(folder: Path) -> Iterator[str]:
    """Only recent kernels tell, and udev where it runs."""
    for line in attribute(folder, "uevent").splitlines():
        if line.startswith("PARTUUID="):
            yield line.removeprefix("PARTUUID=")
    for link in Path("/dev/disk/by-partuuid").glob("*"):
        if link.resolve().name == folder.name:
            yield link.name
