"""The kernel's table of mounts, and what is stacked on one of ours. Nothing here touches that mount."""

import errno
import os
import re
import stat
from pathlib import Path
from typing import NamedTuple

from fusecache.devices.probing import attribute, glance, sysfs_folder
from fusecache.devices.uri import PATH_PARAMETERS, NbdUri, is_uri
from fusecache.errors import FusecacheError
from fusecache.text import printable

FILESYSTEM_TYPE = "fuse.fusecache"
MAX_LINKS = 40


class Mount(NamedTuple):
    path: str
    device: int
    kind: str
    source: str
    root: str = "/"  # the folder of the filesystem that is shown
    options: str = ""  # the mount's, and then the filesystem's


def mounts(process: str = "self") -> list[Mount]:
    table = []
    for line in Path(f"/proc/{process}/mountinfo").read_bytes().split(b"\n")[:-1]:
        fields = [unescape(field) for field in line.split(b" ")]
        major, minor = map(int, fields[2].split(":"))
        kind, source, options = fields[fields.index("-", 6) + 1 :][:3]
        table.append(
            Mount(fields[4], os.makedev(major, minor), kind, source, fields[3], f"{fields[5]},{options}")
        )
    return table


def unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), field))


def our_mount_at(path: str) -> Mount | None:
    """The mount on top at this real path, if it is a fusecache."""
    here = [mount for mount in mounts() if mount.path == path]
    return here[-1] if here and here[-1].kind == FILESYSTEM_TYPE else None


def lies_in(path: str, directory: str) -> bool:
    return (path + "/").startswith(directory.rstrip("/") + "/")


def block_device_of(mount: Mount) -> int:
    """btrfs has a device number of its own, so its disk is known only by name."""
    if mount.kind == "btrfs" and os.path.exists(mount.source):
        return os.stat(mount.source).st_rdev
    return mount.device


def block_device_under(fd: int) -> int | None:
    """The number of an open block device, or of the one that holds an open file."""
    if (status := glance(fd)) is None:
        return None
    number = status.device
    if not os.major(number):
        path = os.readlink(f"/proc/self/fd/{fd}")
        around = [mount for mount in reversed(mounts()) if lies_in(path, mount.path)]
        number = block_device_of(max(around, key=lambda mount: len(mount.path))) if around else 0
    return number if os.major(number) else None


def disks_under(device: int) -> list[Path]:
    """The sysfs folders of a block device and of all that it is a partition or a volume of."""
    folders = [sysfs_folder(device)]
    for folder in folders:
        if (folder / "partition").exists():
            folders.append(folder.parent)
        folders += [each.resolve() for each in folder.glob("slaves/*")]
    return folders


class Dependents:
    """All that needs the server of a mount in order to answer, and that this server must never open."""

    def __init__(self, mountpoint: str) -> None:
        self._mountpoint = mountpoint
        ours, table = our_mount_at(mountpoint), mounts()
        self._roots = {mountpoint} | {mount.path for mount in table if ours and mount.device == ours.device}
        while more := {
            mount.path
            for mount in table
            if mount.path not in self._roots and self._has_device(block_device_of(mount))
        }:
            self._roots |= more

    def refuse(self, location: str) -> None:
        """Raises FusecacheError if this path, or one that this URI names, is among them."""
        if not is_uri(location):
            self._refuse_path(location)
            return
        for name, path in NbdUri(location).parameters.items():
            if name in PATH_PARAMETERS and path:
                self._refuse_path(path)

    def _refuse_path(self, path: str) -> None:
        real = self._resolve(path)
        if real is not None and not self._is_our_block_device(real):
            return
        where = (
            "lies inside" if lies_in(path, self._mountpoint) else "leads, by a link or a loop device, inside"
        )
        raise FusecacheError(
            f"{printable(path)} {where} the mount at {printable(self._mountpoint)}, "
            "whose server would wait for itself; use a path outside it",
            errno.EINVAL,
        )

    def _has_device(self, device: int) -> bool:
        files = [attribute(folder, "loop/backing_file") for folder in disks_under(device)]
        return any(self._has_file(file) for file in files if file)

    def _has_file(self, real: str) -> bool:
        if any(lies_in(real, root) for root in self._roots):
            return True
        # No stat outside /dev: somebody else's loop device may well be on a mount that hangs.
        return lies_in(real, "/dev") and self._is_our_block_device(real)

    def _is_our_block_device(self, real: str) -> bool:
        try:
            status = os.stat(real)
        except OSError:
            return False
        return stat.S_ISBLK(status.st_mode) and self._has_device(status.st_rdev)

    def _resolve(self, path: str) -> str | None:
        """Like realpath, but gives up before the first step into a dependent filesystem."""
        here, ahead, links = "/", os.path.join(os.getcwd(), path).split("/"), 0
        while ahead:
            step = os.path.normpath(os.path.join(here, ahead.pop(0)))
            if step in self._roots:
                return None
            if links < MAX_LINKS and os.path.islink(step):
                target, links = os.readlink(step), links + 1
                here = "/" if target.startswith("/") else here
                ahead[:0] = target.split("/")
            else:
                here = step
        return here
