"""Whether devices lie on one disk, and so would fail together. It blocks, so it runs in a thread."""

import contextlib
import os
import stat
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

from fusecache.devices.probing import attribute, disk_of, sysfs_folder
from fusecache.text import printable


def one_disk_warning(paths: Sequence[str]) -> str:
    """For the cache devices of a mirror; empty if no two are known to share a disk."""
    disks = {path: _disks_under(path) for path in paths}
    for one, other in combinations(disks, 2):
        if disks[one] & disks[other]:
            return (
                f"{printable(one)} and {printable(other)} lie on one disk, so the mirror does not survive "
                "its failure; put them on two"
            )
    return ""


def _disks_under(path: str) -> set[Path]:
    with contextlib.suppress(OSError, ValueError):
        status = os.stat(path)
        return _below(sysfs_folder(status.st_rdev if stat.S_ISBLK(status.st_mode) else status.st_dev))
    return set()


def _below(folder: Path) -> set[Path]:
    """Through partitions, loop devices, LVM and RAID. A filesystem with no disk of its own counts as one."""
    disk, _ = disk_of(folder)
    if file := attribute(disk, "loop/backing_file"):
        return _disks_under(file) or {disk}
    return {each for part in disk.glob("slaves/*") for each in _below(part.resolve())} or {disk}
