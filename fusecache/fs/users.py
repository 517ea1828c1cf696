"""Who keeps a mount or an image busy, as far as /proc and /sys show it to us."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from fusecache.devices.probing import attribute
from fusecache.fs import mounttable
from fusecache.fs.loops import Loop, loops_over
from fusecache.text import printable


def users_of(path: str) -> list[str]:
    """The loop devices and processes on an image, or on anything in a mount."""
    return [describe(loop) for loop in loops_over(path)] + processes_using([path])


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


def processes_using(paths: list[str]) -> list[str]:
    users = []
    for process in Path("/proc").glob("[0-9]*"):
        if int(process.name) != os.getpid() and any(
            mounttable.lies_in(file, path) for file in _files_of(process) for path in paths
        ):
            users.append(f"{printable(attribute(process, 'comm'))} (pid {process.name})")
    return users


def _files_of(process: Path) -> Iterator[str]:
    """Reads links and never follows them, since that would wait for the very mount in question."""
    links = [f"{process}/cwd"]
    for folder in ("fd", "map_files"):
        with contextlib.suppress(OSError):
            links += [f"{process}/{folder}/{name}" for name in os.listdir(process / folder)]
    for link in links:
        with contextlib.suppress(OSError):
            yield os.readlink(link)
