"""What must be there before a pool starts, and stay until it has stopped."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from fusecache.devices.probing import attribute
from fusecache.devices.uri import NbdUri, is_uri
from fusecache.fs import mounttable
from fusecache.fs.mounttable import FILESYSTEM_TYPE, Mount
from fusecache.text import printable
from fusecache_cli.boot import disks, fstab, quoting, system

NETWORK_FILESYSTEMS = ("nfs", "cifs", "smb", "ceph", "gfs", "ocfs", "lustre", "afs", "fuse.")
NETWORK_DISKS = ("session", "nvme-fabrics", "rbd", "nbd", "drbd", "etherd")  # in their paths in sysfs
IN_MEMORY = ("tmpfs", "ramfs", "devtmpfs")
THIS_HOST = ("", "localhost", "127.0.0.1", "[::1]")


@dataclass
class Needs:
    required: set[str] = field(default_factory=set)
    # The pool itself judges whether it can do without one of these, and says so in words.
    wanted: set[str] = field(default_factory=set)
    is_remote: bool = False  # so it comes after the network, and cannot be among the local filesystems
    obstacles: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add_own_folder(self, path: str) -> None:
        self.required |= self._mounts_for(path)

    def add_link(self, link: str) -> None:
        self.wanted.add(quoting.unit_of(link, "device"))

    def add_device(self, location: str) -> None:
        if is_uri(location):
            self.is_remote = True
            if NbdUri(location).host in THIS_HOST:
                self.notes.append(
                    f"{printable(location)} is served by this machine: order the pool's unit after that "
                    "server's, with `systemctl edit`"
                )
        elif folder := disks.folder_of(location):
            self.is_remote |= _is_remote_disk(os.stat(location).st_rdev)
            if folder.name.startswith("loop"):
                self.obstacles.append(
                    f"{printable(location)} is a loop device, which a reboot takes away; name its file"
                )
        else:
            self.wanted |= self._mounts_for(location)
            if _mounts_over(os.path.realpath(location))[-1].kind in IN_MEMORY:
                self.obstacles.append(
                    f"{printable(location)} is in memory, which a reboot empties; use a disk"
                )

    def _mounts_for(self, path: str) -> set[str]:
        units = set()
        for mount in {*_mounts_over(path), *_mounts_over(os.path.realpath(path))}:
            if mount.path == "/" or mount.kind in IN_MEMORY:
                continue
            self.is_remote |= _is_remote(mount)
            units.update(own := _units_of(mount))
            if not _comes_at_boot(mount, own):
                way = "`fusecache enable` it" if mount.kind == FILESYSTEM_TYPE else "add it to /etc/fstab"
                self.obstacles.append(
                    f"{printable(path)} is on {printable(mount.path)}, which nothing mounts at boot; "
                    f"{way} first"
                )
        return units


def service_of(path: str) -> str:
    """Of a pool by its mount point, or of a loop device by its image."""
    return f"fusecache-{quoting.slug(path)}.service"


def _units_of(mount: Mount) -> list[str]:
    if mount.kind == "zfs" and not any(line.target == mount.path for line in fstab.lines()):
        return ["zfs-mount.service"]
    return [quoting.unit_of(mount.path, "mount"), *[service_of(mount.path)] * (mount.kind == FILESYSTEM_TYPE)]


def _comes_at_boot(mount: Mount, units: list[str]) -> bool:
    if not system.has_systemd() or any(line.target == mount.path for line in fstab.lines()):
        return True
    return any(system.unit_property(each, "FragmentPath") for each in units)


def _mounts_over(path: str) -> list[Mount]:
    """From the root down."""
    on_top = {mount.path: mount for mount in mounttable.mounts() if mounttable.lies_in(path, mount.path)}
    return [on_top[each] for each in sorted(on_top, key=len)] or [Mount("/", 0, "", "")]


def _is_remote(mount: Mount) -> bool:
    """Another pool counts as remote, since it may be, and to start late is never wrong."""
    is_marked = any(line.target == mount.path and "_netdev" in line.options for line in fstab.lines())
    return (
        is_marked
        or mount.kind.startswith(NETWORK_FILESYSTEMS)
        or _is_remote_disk(mounttable.block_device_of(mount))
    )


def _is_remote_disk(device: int) -> bool:
    return any(map(_is_remote_folder, mounttable.disks_under(device)))


def _is_remote_folder(folder: Path) -> bool:
    if file := attribute(folder, "loop/backing_file"):
        return any(_is_remote(mount) for mount in _mounts_over(file) if mount.path != "/")
    return any(part.startswith(NETWORK_DISKS) for part in folder.parts)
