"""Looks at the layers of a running pool, and says what it takes to bring them back. It changes nothing."""

import os
import sys
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from fusecache.devices.identity import identity_at
from fusecache.devices.probing import attribute, sysfs_folder
from fusecache.errors import FusecacheError
from fusecache.fs import invocation, mounttable
from fusecache.fs.loops import Loop, loops_over
from fusecache.fs.mounttable import Mount
from fusecache.statedir import SYSTEM_DIRECTORY
from fusecache.text import printable
from fusecache_cli.boot import disks, fstab, members, quoting, system
from fusecache_cli.boot.disks import Disk
from fusecache_cli.boot.needs import Needs, service_of
from fusecache_cli.client import Client, Json

# The kernel shows these, but they belong to one mount and not to the next.
PASSING_OPTIONS = ("subvolid=", "user_id=", "group_id=", "seclabel", "idmapped")


@dataclass(frozen=True)
class Bare:
    """A backing device that udev must hide."""

    image: str
    disk: Disk

    @property
    def link(self) -> str:
        return f"/dev/fusecache-bare/{quoting.slug(self.image)}"


@dataclass(frozen=True)
class Attachment:
    image: str
    node: str
    sector_bytes: int

    @property
    def link(self) -> str:
        return f"/dev/fusecache/{quoting.slug(self.image)}"


@dataclass(frozen=True)
class Filesystem:
    """Without a `device`, something else mounts it, and we only put it in its place."""

    where: str
    on: str  # the unit under it
    device: str = ""
    kind: str = ""
    options: str = ""
    is_remote: bool = False


@dataclass
class Stack:
    mountpoint: str
    state_directory: str
    flags: list[str]
    is_in_fstab: bool = False
    needs: Needs = field(default_factory=Needs)
    caches: list[str] = field(default_factory=list)
    named: list[str] = field(default_factory=list)  # NAME=DEVICE, for disks that the pool cannot find itself
    bare: list[Bare] = field(default_factory=list)
    attachments: list[Attachment] = field(default_factory=list)
    filesystems: list[Filesystem] = field(default_factory=list)

    @property
    def unit(self) -> str:
        """The one that makes the images appear."""
        return quoting.unit_of(self.mountpoint, "mount") if self.is_in_fstab else service_of(self.mountpoint)

    @property
    def environment(self) -> list[str]:
        state = [f"FUSECACHE_STATE_DIR={self.state_directory}"] * (
            self.state_directory != str(SYSTEM_DIRECTORY)
        )
        modules = [os.path.abspath(each) for each in os.environ.get("PYTHONPATH", "").split(":") if each]
        return state + [f"PYTHONPATH={':'.join(modules)}"] * bool(modules)


def survey(mountpoint: str) -> Stack:
    return _Survey(mountpoint).run()


class _Survey:
    def __init__(self, mountpoint: str) -> None:
        self._status = Client(mountpoint).status()
        self._supervisor = invocation.supervisor_of(self._status["pid"])
        started = invocation.read(self._supervisor)
        self._stack = Stack(mountpoint, started.state_directory, started.flags)
        self._uid = started.uid

    def run(self) -> Stack:
        stack, needs = self._stack, self._stack.needs
        if line := fstab.line_for(stack.mountpoint, stack.mountpoint):
            stack.is_in_fstab, needs.is_remote = True, "_netdev" in line.options
        self._check_owner()
        for folder in (
            sys.executable,
            sys.prefix,
            __file__,
            stack.state_directory,
            os.path.dirname(stack.mountpoint),
        ):
            needs.add_own_folder(folder)
        for cache in self._status["caches"]:
            if cache["state"] != "lost":
                self._add_cache(cache["path"])
        if not stack.caches:
            raise FusecacheError(
                "without a cache, nothing remembers the backing devices; add one with `fusecache register`"
            )
        for device in self._status["devices"]:
            self._add_backing(device)
        for loop in loops_over(stack.mountpoint):
            self._add_loop(loop)
        return stack

    @cached_property
    def _known(self) -> dict[str, disks.Properties]:
        return disks.database()

    def _check_owner(self) -> None:
        stack, where = self._stack, printable(self._stack.mountpoint)
        if self._uid != 0:
            stack.needs.obstacles.append(
                f"{where} is a user's mount; mount it as root with --allow-other, and chown the images"
            )
        unit = os.path.basename(attribute(Path(f"/proc/{self._supervisor}"), "cgroup"))
        is_another = (
            system.has_systemd() and unit.endswith(".service") and unit != service_of(stack.mountpoint)
        )
        if is_another and system.unit_property(unit, "MainPID") == str(self._supervisor):
            stack.needs.obstacles.append(
                f"{unit} runs {where} already; keep that, or remove its files and mount the pool by hand"
            )

    def _disk_at(self, path: str) -> Disk | None:
        nodes = disks.nodes_of(path)
        return disks.describe(nodes, self._known) if nodes else None

    def _add_cache(self, path: str) -> None:
        self._stack.needs.add_device(path)
        disk = self._disk_at(path)
        if disk and disk.stable_path:
            self._stack.needs.add_link(disk.stable_path)
        self._stack.caches.append(disk.stable_path or members.name_of(path) if disk else path)

    def _add_backing(self, device: Json) -> None:
        stack, name, path = self._stack, device["name"], device["path"]
        if not device["available"]:
            raise FusecacheError(f"the device of {printable(name)} is away; bring it back, or unregister it")
        stack.needs.add_device(path)
        disk = self._disk_at(path)
        fstab.refuse_bare_use(path, disk)
        if disk is None or disk.node.startswith("/dev/loop"):
            return
        if not disk.key:
            raise FusecacheError(
                f"{printable(path)} has no serial number or UUID of its own to be found by after a reboot\n"
                "Give it a serial number, a filesystem or a partition table."
            )
        bare = Bare(os.path.join(stack.mountpoint, name), disk)
        stack.bare.append(bare)
        stack.needs.add_link(bare.link)
        if (identity := identity_at(path)) and identity.is_address:
            if "=" in name:
                raise FusecacheError(f"a disk without a serial number needs a name without =, not {name}")
            stack.named.append(f"{name}={bare.link}")

    def _add_loop(self, loop: Loop) -> None:
        stack, disk = self._stack, loop.folder.resolve()
        above = [
            each
            for each in mounttable.mounts()
            if disk in mounttable.disks_under(mounttable.block_device_of(each))
        ]
        direct = [each for each in above if disk in _self_and_parent(each)]
        lines = [fstab.line_for(each.path, stack.mountpoint) for each in direct]
        for line in filter(None, lines):
            stack.filesystems.append(Filesystem(line.target, stack.unit, is_remote="_netdev" in line.options))
        if lines and all(lines):  # mount(8) attaches that loop device itself
            return
        if any(attribute(disk, f"loop/{limit}") != "0" for limit in ("offset", "sizelimit")):
            raise FusecacheError(
                f"{loop.node} covers only a part of {printable(loop.file)}; detach it, and use the "
                "partitions of `fusecache loop`"
            )
        if any(each.image == loop.file for each in stack.attachments):
            raise FusecacheError(f"{printable(loop.file)} has two loop devices; detach {loop.node}")
        attachment = Attachment(loop.file, loop.node, int(attribute(disk, "queue/logical_block_size")))
        stack.attachments.append(attachment)
        for mount in above:
            if mount not in direct:
                self._add_on_volume(mount, attachment)
            elif not lines[direct.index(mount)]:
                self._add_filesystem(mount, attachment)

    def _add_filesystem(self, mount: Mount, attachment: Attachment) -> None:
        if mount.root != "/" and f"subvol={mount.root}" not in mount.options.split(","):
            self._stack.needs.notes.append(
                f"{printable(mount.path)} is a bind mount, and is left to /etc/fstab"
            )
            return
        number = attribute(sysfs_folder(mounttable.block_device_of(mount)), "partition")
        options = [each for each in mount.options.split(",") if not each.startswith(PASSING_OPTIONS)]
        options = [each for each in dict.fromkeys(options) if each != "rw" or "ro" not in options]
        self._stack.filesystems.append(
            Filesystem(
                mount.path,
                service_of(attachment.image),
                attachment.link + (f"-part{number}" if number else ""),
                "auto" if mount.kind == "fuseblk" else mount.kind,
                ",".join(options),
            )
        )

    def _add_on_volume(self, mount: Mount, attachment: Attachment) -> None:
        """LVM, LUKS and md start by their own means, once the loop device is there."""
        line = next((each for each in fstab.lines() if each.target == mount.path), None)
        if line is None or not {"nofail", "noauto"} & set(line.options):
            self._stack.needs.notes.append(
                f"{printable(mount.path)} is on a volume: give it a line with nofail in /etc/fstab"
            )
        is_remote = line is not None and "_netdev" in line.options
        self._stack.filesystems.append(
            Filesystem(mount.path, service_of(attachment.image), is_remote=is_remote)
        )


def _self_and_parent(mount: Mount) -> tuple[Path, Path]:
    folder = sysfs_folder(mounttable.block_device_of(mount))
    return folder, folder.parent
