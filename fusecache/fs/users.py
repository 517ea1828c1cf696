"""Who keeps a mount or an image busy, as far as /proc and /sys show it to us."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from fusecache.devices.probing import attribute
from fusecache.fs import mounttable
from fusecache.fs.loops import Loop, loops_over
from fusecache.text import printable


def users_of(image: str) -> list[str]:
    """The loop devices and processes on an image. This does not touch the mount."""
    return [describe(loop) for loop in loops_over(image)] + processes_using([image])


def describe(loop: Loop) -> str:
    users = users_of_loop(loop)
    return f"{loop.node} ({', '.join(users)})" if users else loop.node


def users_of_loop(loop: Loop) -> list[str]:
    disk = loop.folder.resolve()
    users = [
        f"mounted at {printable(mount.path)}"
        for mount in mounttable.mounts()
        if disk in mounttable.disks_under(mounttable.block_device_of(mount))
    ]
    if not users and loop.is_claimed():
        users.append("held by a volume, by swap or by a mount in another namespace")
    partitions = [f"/dev/{each.name}" for each in disk.glob(f"{disk.name}p*")]
    return users + processes_using([loop.node, *partitions])


def processes_using(paths: list[str], device: int | None = None) -> list[str]:
    """With the `device` of a mount, what lies hidden under it does not count; but that asks its server."""
    users = []
    for process in Path("/proc").glob("[0-9]*"):
        if int(process.name) != os.getpid() and any(
            _leads_to(link, paths, device) for link in _links(process)
        ):
            users.append(_name_of(process))
    return users


def other_places(mountpoint: str, device: int) -> list[str]:
    """Where else a mount is: at bind mounts, and in other mount namespaces, named by a process of each."""
    ours = mounttable.mounts()
    places = [printable(each.path) for each in ours if each.device == device and each.path != mountpoint]
    seen = {_namespace_of(Path("/proc/self"))}
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (namespace := _namespace_of(process)) not in seen:
                seen.add(namespace)
                if any(each.device == device for each in mounttable.mounts(process.name)):
                    places.append(f"the mount namespace of {_name_of(process)}")
    return places


def _namespace_of(process: Path) -> bytes:
    """The number of a mount is unique among all namespaces, and unlike `ns/mnt` anybody may read it."""
    with (process / "mountinfo").open("rb") as table:
        return table.readline()


def _name_of(process: Path) -> str:
    return f"{printable(attribute(process, 'comm'))} (pid {process.name})"


def _links(process: Path) -> Iterator[str]:
    yield f"{process}/cwd"
    for folder in ("fd", "map_files"):
        with contextlib.suppress(OSError):
            yield from [f"{process}/{folder}/{name}" for name in os.listdir(process / folder)]


def _leads_to(link: str, paths: list[str], device: int | None) -> bool:
    try:
        file = os.readlink(link)
        return any(mounttable.lies_in(file, path) for path in paths) and (
            device is None or os.stat(link).st_dev == device
        )
    except OSError:
        return False
