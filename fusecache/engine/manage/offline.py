"""Work on cache devices that are not mounted. All but `recover_pool` only read."""

import errno
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from fusecache.devices.core import Device
from fusecache.devices.uri import shown
from fusecache.engine.caches.assembly import Assembly, assemble, dirty_ranges_on
from fusecache.engine.host.host import Host
from fusecache.engine.manage.drains import Drained, drain_images
from fusecache.engine.manage.start import open_pool
from fusecache.engine.plan import Plan
from fusecache.engine.ranges import Ranges
from fusecache.errors import FusecacheError
from fusecache.store import lifecycle, twins
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES, memory_bytes
from fusecache.store.index import NOWHERE, WORD_DIRTY, WORD_LOST, WORD_TWIN
from fusecache.store.logreader import LogReader
from fusecache.store.recovery import Progress
from fusecache.store.store import Store
from fusecache.store.superblock import VERSION, NewerFormatError, read_label
from fusecache.store.tail import TAIL_BYTES, Tail
from fusecache.store.transfer import Fetch
from fusecache.store.words import block_of, device_of
from fusecache.text import counted
from fusecache.tunables import DeviceSettings

CHECK_SLOTS = 2048


@asynccontextmanager
async def loaded(
    host: Host, locations: Sequence[str], already_open: Sequence[Device] = ()
) -> AsyncIterator[tuple[Store, Assembly]]:
    """The store of the pool that these devices belong to. Members that are not named are looked for."""
    opened: list[Device] = []

    async def open_device(location: str) -> Device:
        if device := next((each for each in already_open if each.location == location), None):
            return device
        opened.append(await host.open(location))
        return opened[-1]

    try:
        assembly = await assemble(open_device, locations, [], Tail(bytearray(TAIL_BYTES)))
        if assembly.errors or assembly.store is None:
            raise assembly.errors[0] if assembly.errors else FusecacheError("name a cache device")
        if assembly.strangers:
            raise FusecacheError(
                f"{assembly.strangers[0].device.location} belongs to another pool; name it alone"
            )
        await lifecycle.load(assembly.store, accept_unreadable=True)
        yield assembly.store, assembly
    finally:
        for device in opened:
            await host.close(device)


@dataclass(frozen=True)
class Contents:
    """What formatting a device would destroy. `unknown` is a cache whose dirty data cannot be counted."""

    kind: Literal["no cache", "clean", "dirty", "unknown"]
    dirty_bytes: int = 0  # in its whole pool
    reason: str = ""  # why it is unknown
    ends_pool: tuple[int, int] | None = None  # its token and generation, if none of its devices would be left


async def survey(host: Host, device: Device, all_devices: Sequence[Device]) -> Contents:
    """`device` is one of `all_devices`, which are open and about to be formatted together."""
    try:
        label = await read_label(device)
    except NewerFormatError as error:
        return Contents("unknown", reason=str(error))
    if label.superblock is None:
        return (
            Contents("unknown", reason="both its superblocks are damaged")
            if label.has_magic
            else Contents("no cache")
        )
    alone = (
        (label.superblock.token, label.superblock.generation) if len(label.superblock.members) == 1 else None
    )
    if label.superblock.pristine:
        return Contents("clean")
    try:
        async with loaded(host, [device.location], all_devices) as (store, assembly):
            dirty = store.index.holdings()["dirty_sectors"] * SECTOR_BYTES
            for cache in assembly.missing:
                dirty += sum(ranges.total_bytes for ranges in dirty_ranges_on(store, cache).values())
            rest = [cache.device.inner for cache in store.caches.values() if cache.present]
            ends = not assembly.missing and all(each in all_devices for each in rest)
            if device not in rest:
                return Contents("clean")
            return Contents(
                "dirty" if dirty else "clean",
                dirty,
                ends_pool=(store.superblock.token, store.superblock.generation) if ends else None,
            )
    except FusecacheError as error:
        if error.errno == errno.ESTALE:  # its pool has given it up
            return Contents("clean")
        return Contents("unknown", reason=str(error), ends_pool=alone)


async def inspect_pool(host: Host, locations: Sequence[str]) -> dict[str, Any]:
    """What a pool holds, in the shape of `status --json` where the two overlap."""
    async with loaded(host, locations) as (store, _):
        superblock, index, held = store.superblock, store.index, store.index.holdings()
        return {
            "format_version": VERSION,
            "pool": {
                "uuid": str(superblock.uuid),
                "label": store.catalogue.settings.get("label", superblock.label),
                "bucket_bytes": store.bucket_bytes,
                "capacity_bytes": index.pool_buckets * store.bucket_bytes,
                "used_bytes": held["blocks"] * BLOCK_BYTES,
                "dirty_bytes": held["dirty_sectors"] * SECTOR_BYTES,
                "available_percent": 100 - index.in_use(),
                "memory_bytes": memory_bytes(index.pool_buckets, store.bucket_bytes),
                "dirty_copies": store.catalogue.settings.get("dirty_copies", 1 + superblock.mirrored),
                "settings": store.catalogue.settings,
            },
            "caches": [
                {
                    "name": cache.name,
                    "path": cache.location,
                    "state": cache.state if cache.present or cache.member.state == "lost" else "missing",
                    "size_bytes": cache.member.buckets * store.bucket_bytes,
                    "holds_log": any(copy.cache is cache for copy in store.log.copies),
                }
                for _, cache in sorted(store.caches.items())
            ],
            "devices": [_describe_backing(store, device) for device in sorted(store.catalogue.backings)],
        }


def _describe_backing(store: Store, device: int) -> dict[str, Any]:
    record, held = store.catalogue.backings[device], store.index.holdings(device)
    return {
        "name": record.name,
        "path": shown(record.path),
        "size_bytes": record.size_bytes,
        "mode": record.settings.get("cache_mode", DeviceSettings().cache_mode),
        "state": "no cache" if not record.attached else "dirty" if held["dirty_blocks"] else "clean",
        "cached_bytes": held["blocks"] * BLOCK_BYTES,
        "dirty_bytes": held["dirty_sectors"] * SECTOR_BYTES,
        "pinned_bytes": held["pinned_blocks"] * BLOCK_BYTES,
        "lost_bytes": held["lost_blocks"] * BLOCK_BYTES,
        "settings": record.settings,
    }


@dataclass
class Checked:
    """The ranges are by image. `lost` was accepted earlier, and does not count as damage."""

    metadata: list[str] = field(default_factory=list)
    damaged_clean: dict[str, Ranges] = field(default_factory=dict)
    damaged_dirty: dict[str, Ranges] = field(default_factory=dict)
    lost: dict[str, Ranges] = field(default_factory=dict)
    checked_bytes: int = 0
    dirty_bytes: int = 0

    @property
    def sound(self) -> bool:
        return not (self.metadata or self.damaged_clean or self.damaged_dirty)


async def check_pool(host: Host, locations: Sequence[str], progress: Progress | None = None) -> Checked:
    """Verifies every copy of all metadata, and every cached block. Raises if the pool cannot be loaded."""
    async with loaded(host, locations) as (store, assembly):
        checked = Checked(dirty_bytes=store.index.holdings()["dirty_sectors"] * SECTOR_BYTES)
        await _check_metadata(store, checked)
        for cache in store.caches.values():
            if cache in assembly.missing:
                checked.metadata.append(f"{cache.name} ({cache.location}) is missing; name it too")
            if not cache.present:
                into = checked.damaged_dirty if cache in assembly.missing else checked.lost
                for name, ranges in dirty_ranges_on(store, cache).items():
                    into[name] = Ranges([*into.get(name, ()), *ranges])
        await _check_blocks(store, checked, progress)
        return checked


async def _check_metadata(store: Store, checked: Checked) -> None:
    mend = "; the next mount and unmount repair that"
    for cache in store.caches.values():
        if cache.damaged_superblocks:
            checked.metadata.append(f"one of the two superblocks of {cache.location} is damaged{mend}")
    reader = LogReader(store.superblock, store.log.copies)
    for copy in store.log.copies:
        if copy.cache.present and (
            pages := await reader.count_damaged(copy, store.superblock.log_start, store.recovered.flushed)
        ):
            checked.metadata.append(
                f"a copy of the log on {copy.cache.location} has {counted(pages, 'damaged page')}{mend}"
            )


async def _check_blocks(store: Store, checked: Checked, progress: Progress | None) -> None:
    index, bad = store.index, [np.empty(0, np.uint32)]
    total, twice = (index.holdings()["blocks"] + index.holdings()["twin_blocks"]) * BLOCK_BYTES, 0
    for first, end in store.superblock.logged_spans():
        for start in range(first, end, CHECK_SLOTS):
            words = index.slot_words[start : min(start + CHECK_SLOTS, end)]
            slots = (np.flatnonzero((words != 0) & (words & np.uint64(WORD_LOST) == 0)) + start).astype(
                np.uint32
            )
            if not len(slots):
                continue
            fetch = Fetch(index, slots, spurns_twins=True)
            await fetch.wait()
            bad.append(np.array([slot for _, slot, _, _ in fetch.failures()], np.uint32))
            twice += index.count_shadowed(slots)
            checked.checked_bytes += len(slots) * BLOCK_BYTES
            if progress:
                progress(checked.checked_bytes, total)
    if twice:
        checked.metadata.append(
            f"the index lists {counted(twice, 'block')} twice; drain the pool and format it anew"
        )
    slots = np.concatenate(bad)
    others = index.other_copies(slots)
    repairable = (others != NOWHERE) & ~np.isin(others, slots)
    present = [cache for cache in store.caches.values() if cache.present]
    if count := int(twins.lie_on(index, slots[repairable], present).sum()):
        checked.metadata.append(
            f"the mirror has one bad copy of {counted(count, 'dirty block')}; `scrub` repairs that"
        )
    words = index.slot_words[slots[~repairable]]
    dirty, devices = words & np.uint64(WORD_DIRTY | WORD_TWIN) != 0, device_of(words)
    for device in np.unique(devices).tolist():
        record = store.catalogue.backings[device]
        for into, chosen in ((checked.damaged_dirty, dirty), (checked.damaged_clean, ~dirty)):
            blocks = block_of(words[chosen & (devices == device)])
            if len(blocks):
                into[record.name] = Ranges(
                    [*into.get(record.name, ()), *Ranges.of_blocks(blocks, record.size_bytes)]
                )


async def recover_pool(
    host: Host, plan: Plan, progress: Progress | None = None
) -> tuple[Drained, dict[str, int]]:
    """Writes all dirty data home, and says how many bytes of each image. One that fails stops no other."""
    async with open_pool(host, replace(plan, rescue=True)) as pool:
        result, images = Drained(dict(pool.given_up), forfeited=pool.forfeited), list(pool.images.values())
        while images:
            await drain_images(images, plan.consent, progress, result)
            images = [image for image in images if image.dirty_bytes and image.name not in result.failures]
        pool.handover.hands_back = True
    for name, image in pool.images.items():
        if image.claim.current.dirty and name not in result.failures:
            result.failures[name] = f"{name} is home, but the state directory does not take note of that"
    return result, {name: image.cleaner.written_bytes for name, image in pool.images.items()}
