"""The lines of /etc/fstab that bear on a pool. We read that file, and never write it."""

import os
from typing import NamedTuple

from fusecache.errors import FusecacheError
from fusecache.fs.mounttable import lies_in, unescape
from fusecache.text import printable
from fusecache_cli.boot import system
from fusecache_cli.boot.disks import Disk

TAGS = {
    "UUID": "ID_FS_UUID",
    "LABEL": "ID_FS_LABEL",
    "PARTUUID": "ID_PART_ENTRY_UUID",
    "PARTLABEL": "ID_PART_ENTRY_NAME",
}


class Line(NamedTuple):
    number: int
    source: str
    target: str
    kind: str
    options: list[str]

    def refusal(self, cause: str) -> FusecacheError:
        return FusecacheError(f"line {self.number} of /etc/fstab {cause}")


def lines() -> list[Line]:
    path, found = system.place("/etc/fstab"), []
    for number, text in enumerate(path.read_bytes().split(b"\n") if path.exists() else (), 1):
        fields = [unescape(field) for field in text.split()]
        if len(fields) > 1 and not fields[0].startswith("#"):
            source, target, kind, options = [*fields, "", ""][:4]
            found.append(Line(number, source, os.path.realpath(target), kind, options.split(",")))
    return found


def line_for(target: str, mountpoint: str) -> Line | None:
    """The line that mounts the pool, or one of its images, at this folder. Refuses any other for it."""
    for line in lines():
        if line.target != target:
            continue
        where = printable(target)
        is_ours = line.kind == "fusecache" if target == mountpoint else _is_image(line.source, mountpoint)
        if not is_ours and "noauto" not in line.options:
            raise line.refusal(f"mounts {printable(line.source)} at {where} too; remove that line")
        if is_ours and not {"nofail", "noauto"} & set(line.options):
            raise line.refusal(f"would stop the boot if {where} cannot be mounted; add nofail to its options")
        if is_ours:
            return line
    return None


def _is_image(source: str, mountpoint: str) -> bool:
    return source.startswith("/") and lies_in(os.path.realpath(source), mountpoint)


def refuse_bare_use(path: str, disk: Disk | None) -> None:
    """Such a line would mount stale data, or hold up the boot for a device that is hidden."""
    for line in lines():
        tag, _, text = line.source.partition("=")
        if tag in TAGS:
            names = {each.lower() for each in disk.values_of(TAGS[tag])} if disk else set()
            is_bare = text.strip("\"'").replace(" ", "_").lower() in names
        else:
            paths = disk.nodes if disk else [os.path.realpath(path)]
            is_bare = line.source.startswith("/") and os.path.realpath(line.source) in paths
        if is_bare and "noauto" not in line.options:
            raise line.refusal(
                f"names the bare {printable(path)}, whose data will be stale; remove that line"
            )
