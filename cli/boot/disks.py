"""Block devices as udev knows them, and by what each is found again when the disks come in another order."""

import os
import re
import stat
from dataclasses import dataclass
from pathlib import Path

from fusecache.devices.probing import sysfs_folder
from fusecache.errors import FusecacheError
from fusecache.text import printable
from fusecache_cli.boot import system

Properties = dict[str, str]

# Best first. The last two lie in the disk's content, and change if that is made anew.
KEYS = {
    "partition": ("ID_PART_ENTRY_UUID", "ID_FS_UUID"),
    "disk": (
        "DM_UUID",
        "MD_UUID",
        "ID_WWN_WITH_EXTENSION",
        "ID_WWN",
        "ID_SERIAL",
        "ID_PART_TABLE_UUID",
        "ID_FS_UUID",
    ),
}
SAVED = "FUSECACHE_SAVED_"  # what a hiding rule takes away stays under this prefix
# Links that go by a device's content, or by where and when it was plugged in.
PASSING_LINK = re.compile(
    r"/dev/(disk/by-(?!id/|partuuid/)|disk/by-id/lvm-pv-|block/|fusecache-bare/|gpt-auto)"
)


@dataclass(frozen=True)
class Disk:
    """A disk or a partition."""

    node: str
    properties: Properties
    partitions: tuple[Properties, ...]
    key: str  # the property that tells it from all others here, if there is one

    @property
    def kind(self) -> str:
        return self.properties.get("DEVTYPE", "disk")

    @property
    def nodes(self) -> list[str]:
        return [self.node, *(each["DEVNAME"] for each in self.partitions)]

    @property
    def lasting_links(self) -> list[str]:
        return sorted(
            each for each in self.properties.get("DEVLINKS", "").split() if not PASSING_LINK.match(each)
        )

    @property
    def stable_path(self) -> str | None:
        links = [each for each in self.lasting_links if each.startswith("/dev/disk/")]
        if self.kind == "partition":
            links.sort(key=lambda link: "by-partuuid" not in link)
        elif self.key in KEYS["disk"][-2:]:  # it has no serial number, or shares it
            return None
        return links[0] if links and self.key else None

    def values_of(self, key: str) -> set[str]:
        return {each[key] for each in (self.properties, *self.partitions) if each.get(key)}


def folder_of(path: str) -> Path | None:
    """In sysfs, if a block device is at this path."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return sysfs_folder(status.st_rdev) if stat.S_ISBLK(status.st_mode) else None


def nodes_of(path: str) -> list[str]:
    """A block device and its partitions."""
    folder = folder_of(path)
    folders = [folder, *sorted(each.parent for each in folder.glob("*/partition"))] if folder else []
    return ["/dev/" + each.name.replace("!", "/") for each in folders]


def database() -> dict[str, Properties]:
    """By node."""
    records = system.run("udevadm", "info", "--export-db").split("\n\n")
    every = [dict(re.findall(r"^E: ([^=]+)=(.*)", record, re.M)) for record in records]
    return {
        each["DEVNAME"]: each | {key.removeprefix(SAVED): each[key] for key in each if key.startswith(SAVED)}
        for each in every
        if each.get("SUBSYSTEM") == "block" and "DEVNAME" in each
    }


def describe(nodes: list[str], known: dict[str, Properties]) -> Disk:
    node, *partitions = nodes
    if node not in known:
        raise FusecacheError(f"udev does not know {printable(node)}; run `udevadm trigger`, and try again")
    own = known[node]
    # A loop device shows its image's UUIDs, which are those of the disk under it.
    others = [
        each
        for name, each in known.items()
        if name != node and not name.startswith("/dev/loop") and each.get("DEVTYPE") == own.get("DEVTYPE")
    ]
    unique = (
        key
        for key in KEYS[own.get("DEVTYPE", "disk")]
        if own.get(key) and all(each.get(key) != own[key] for each in others)
    )
    return Disk(node, own, tuple(known[each] for each in partitions if each in known), next(unique, ""))
