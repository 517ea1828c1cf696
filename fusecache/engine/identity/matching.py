"""Whether a device is the one that an image is bound to, and where that one is. A path is only a hint."""

import enum
import os
import re
from collections.abc import Iterable

from fusecache.devices.core import Device
from fusecache.devices.identity import Identity
from fusecache.devices.uri import NbdUri, is_uri, shown
from fusecache.engine.host.host import Host
from fusecache.errors import FusecacheError
from fusecache.store.catalogue import BackingRecord, Marks
from fusecache.store.geometry import MAX_BACKING_BYTES

# A LUKS volume's UUID in sysfs ends with the name that it was opened under.
_OPENED_AS = re.compile(r"(CRYPT-LUKS\d-[0-9a-f]{32})-[^+ ]*")


class Match(enum.Enum):
    SAME = enum.auto()
    OTHER = enum.auto()
    UNKNOWN = enum.auto()  # there is only an address to go by


def describe(name: str, location: str, device: Device, identity: Identity) -> BackingRecord:
    if not 0 < device.size_bytes <= MAX_BACKING_BYTES:
        cause = "larger than the limit of 4 PiB" if device.size_bytes else "empty; give it a size first"
        raise FusecacheError(f"{device.location} is {cause}")
    full = NbdUri(location).full if is_uri(location) else device.location
    under = identity.under[0] if identity.under else ""
    return BackingRecord(
        name,
        os.fsencode(full),
        os.fsencode(identity.name),
        device.size_bytes,
        min(max(device.sector_bytes, 512), 65536),
        marks=Marks(identity.is_address, identity.partition, under, os.fsencode(identity.loop_file)),
    )


def remembered(record: BackingRecord) -> Identity:
    """A record without marks is from a release that kept none, and only its name tells its kind."""
    name = os.fsdecode(record.identity)
    marks = record.marks or Marks(is_address=name.startswith("path:") or is_uri(record.path))
    under = (marks.under,) if marks.under else ()
    return Identity(name, marks.is_address, (), marks.partition, under, os.fsdecode(marks.loop_file))


def _differ(these: Iterable[str], those: Iterable[str]) -> bool:
    """What is not known of either differs from nothing."""
    one, other = ({_OPENED_AS.sub(r"\1", name) for name in names if name} for names in (these, those))
    return bool(one and other and not one & other)


def is_clone(under: str, identity: Identity) -> bool:
    return _differ([under], identity.under)


def compare(record: BackingRecord, found: Identity) -> Match:
    old = remembered(record)
    if _differ([old.partition], [found.partition]):
        return Match.OTHER
    if old.is_address:
        return Match.UNKNOWN
    if found.is_address:
        was_one_too = record.marks is None and old.name.startswith("file:") and found.name.startswith("file:")
        return Match.UNKNOWN if was_one_too else Match.OTHER
    return Match.OTHER if _differ(old.names, found.names) or _differ(old.under, found.under) else Match.SAME


def is_twin(record: BackingRecord, found: Identity) -> bool:
    """Whether the device is this record's, or is at least at its address."""
    match = compare(record, found)
    return match == Match.SAME or (match == Match.UNKNOWN and remembered(record).name == found.name)


def same_location(one: str, other: str) -> bool:
    return shown(one) == shown(other) if is_uri(one) else os.path.realpath(one) == os.path.realpath(other)


def is_remembered_location(record: BackingRecord, location: str) -> bool:
    return any(same_location(location, os.fsdecode(each)) for each in (record.location, record.named) if each)


async def locate(host: Host, record: BackingRecord, location: str, hints: Iterable[str]) -> tuple[str, Match]:
    """Where to open the record's device, which was last seen at `location`, and what lies there.

    `hints` are the paths that it may have traded with another.
    """
    old, there = remembered(record), await host.look_at(location)
    match = compare(record, there) if there else Match.UNKNOWN
    if (there and match != Match.OTHER) or (old.is_address and not old.partition):
        return location, match
    is_file = old.name.startswith("file:") and not old.loop_file
    others = [] if is_file else await host.block_devices(old.loop_file)
    for paths in ([record.path, *hints], others):
        found = [path for path in dict.fromkeys(paths) if await _is_at(host, record, path)]
        if len(found) == 1:  # cheap enclosures share a serial number
            return found[0], Match.SAME
    return location, match


async def _is_at(host: Host, record: BackingRecord, path: str) -> bool:
    if (there := await host.look_at(path)) is None:
        return False
    partition, match = remembered(record).partition, compare(record, there)
    return match == Match.SAME or (match == Match.UNKNOWN and there.partition == partition != "")
