"""Cache devices joining and leaving a running pool, and the moves of the log that this takes.

Each step is one change of superblocks, and a start carries on from whichever was the last.
"""

import errno
import itertools
import logging
import os

from msgspec.structs import replace

from fusecache.devices.core import Device
from fusecache.engine.identity.members import Found
from fusecache.engine.image.warming import pinnable_blocks, pinned_blocks
from fusecache.engine.pool import Pool
from fusecache.errors import FusecacheError
from fusecache.store import geometry
from fusecache.store.cache import Cache, LogCopy
from fusecache.store.formatting import format_pool, place_rings
from fusecache.store.recovery import Progress
from fusecache.store.store import Store
from fusecache.store.superblock import Member, remembered, token_of
from fusecache.units import format_size

logger = logging.getLogger("fusecache")


def _new_member(store: Store, found: Found) -> Member:
    superblock, size = store.superblock, found.device.size_bytes
    sizes = [
        geometry.data_offset(store.bucket_bytes) + each.buckets * store.bucket_bytes
        for each in superblock.members
    ]
    geometry.check_sizes([*sizes, size], store.bucket_bytes)
    count = geometry.buckets_in(size, store.bucket_bytes)
    extents = [(each.first_bucket, each.first_bucket + each.buckets) for each in superblock.members]
    first = min(
        start
        for start in (0, *(end for _, end in extents))
        if all(start + count <= low or start >= high for low, high in extents)
    )
    if (first + count) * superblock.bucket_blocks > geometry.MAX_SLOTS:
        raise FusecacheError("this pool has no range of slots left for so large a device; make another pool")
    number = next(number for number in itertools.count() if number not in store.caches)
    token = token_of(b"joined at %d" % superblock.generation, superblock.token)
    return Member(
        number, token, first, count, remembered(found.device.location), "joining", found.label.fingerprint
    )


async def join(pool: Pool, store: Store, found: Found) -> Cache:
    if store.failed:
        raise OSError(errno.EIO, "the cache has failed")
    member = _new_member(store, found)
    store.make_room_for(member)
    cache = store.caches[member.number] = Cache(member, found.device, found.label)
    store.map_caches()
    store.restock()
    try:
        await store.log.save(members=(*store.superblock.members, member))
        await store.grow_table()
        await settle(pool, store)
        if not cache.working:
            raise FusecacheError(f"cannot add {cache.location}: {cache.failure}", errno.EIO)
    except (FusecacheError, OSError):
        if not store.failed:
            cache.leaving = True
            await settle(pool, store)
        raise
    logger.info("%s: added %s", cache.name, cache.location)
    return cache


async def resume(pool: Pool, store: Store) -> None:
    """Finishes what a crash or a fault cut short. A device that cannot be admitted leaves again."""
    before = list(store.caches.values())
    try:
        await settle(pool, store)
    except FusecacheError as error:
        joining = [cache for cache in store.caches.values() if cache.member.state == "joining"]
        if not joining:
            raise
        for cache in joining:
            logger.warning("%s: cannot add %s: %s", cache.name, cache.location, error)
            cache.leaving = True
        await settle(pool, store)
    for cache in before:
        if cache not in store.caches.values():
            await let_go(pool, cache)


async def close_if_outside(pool: Pool, device: Device) -> None:
    """Of a device that was to join, and may not have."""
    if all(cache.device.inner is not device for cache in pool.caches):
        await pool.devices.close(device)


async def let_go(pool: Pool, cache: Cache) -> None:
    """Of a device that has left, so that it can be formatted or registered again."""
    pool.handover.cache_failed[cache.member.number] = False
    if inner := cache.device.inner:
        cache.device.abandon()
        await pool.devices.close(inner)


def _stays(store: Store, cache: Cache) -> bool:
    if cache.member.state == "joining":
        return cache.working and not cache.leaving
    return cache.present or bool(store.index.bucket_live[cache.buckets].any())


async def settle(pool: Pool, store: Store) -> None:
    """Gives the log its right size and place; then admits who is joining, and forgets who has gone."""
    log, superblock = store.log, store.superblock
    staying = [cache for cache in store.caches.values() if _stays(store, cache)]
    slots = sum(cache.member.buckets for cache in staying) * superblock.bucket_blocks
    homes = [cache.member for cache in staying if cache.working]
    rings = place_rings(homes, slots, store.bucket_bytes, superblock.rings)
    if len(rings) < 2:
        raise FusecacheError("the cache devices have no room for the log of such a pool", errno.ENOSPC)
    gone = [cache for cache in store.caches.values() if cache not in staying]
    if set(rings) == set(superblock.rings) and not gone and all(each.state != "joining" for each in homes):
        return
    coming = [LogCopy.of(ring, superblock, store.caches) for ring in rings if ring not in superblock.rings]
    try:
        store.fences = [store.buckets_of(copy) for copy in coming]
        store.restock()
        for buckets in store.fences:
            await _evacuate(pool, buckets, None)
        await log.move(rings, coming, {cache.member.number for cache in gone})
    finally:
        store.fences = []
        gone = [cache for cache in gone if store.superblock.member_with(cache.member.token) is None]
        for cache in gone:
            del store.caches[cache.member.number]
        store.restock()
    if len(homes) > 1 and rings[0].member == rings[1].member:
        logger.warning("both copies of the log are on cache%d: the others are too small", rings[0].member)


async def _evacuate(pool: Pool, buckets: slice, progress: Progress | None) -> None:
    """Dirty blocks are copied to other buckets; those that find no room there are written home."""
    reclaim = pool.caches.reclaim
    for last_attempt in (False, False, True):
        if reclaim is None or await reclaim.evacuate(buckets, progress):
            return
        if not last_attempt:
            for image in list(pool.images.values()):
                await image.drain()
    raise FusecacheError("some blocks could not be moved to the other cache devices; see the log", errno.EIO)


def check_removal(pool: Pool, store: Store, name: str) -> Cache:
    cache = next((each for each in store.caches.values() if each.name == name), None)
    if cache is None:
        known = ", ".join(each.name for each in store.caches.values())
        raise FusecacheError(f"this pool has no {name}, only {known}", errno.ENOENT)
    if not cache.present:
        raise FusecacheError(f"{name} is lost already, and is listed until its lost ranges are overwritten")
    others = sum(each.member.buckets for each in store.caches.values() if each.working and each is not cache)
    pinned = pinned_blocks(*store.catalogue.backings.values())
    if others and pinned > pinnable_blocks(others, store.index.bucket_blocks):
        raise FusecacheError(
            f"the {format_size(pinned * geometry.BLOCK_BYTES)} that is pinned would not fit without {name}; "
            "unpin some first",
            errno.ENOSPC,
        )
    return cache


async def leave(pool: Pool, store: Store, cache: Cache, progress: Progress | None) -> None:
    cache.leaving = True
    try:
        store.restock()
        if store.index.in_use() >= pool.settings.cutoff_writeback or (store.degraded and cache.working):
            for image in list(pool.images.values()):
                await image.drain()
        await _evacuate(pool, cache.buckets, progress)
        await store.log.checkpoint()
        # An empty device is in the same state as one that has not joined yet.
        members = store.superblock.members
        await store.log.save(
            members=tuple(
                replace(each, state="joining") if each == cache.member else each for each in members
            )
        )
        await settle(pool, store)
    finally:
        cache.leaving = False
        store.restock()
    with pool.devices.guarding_caches([cache]):
        await wipe(cache, store)
    logger.info("%s: removed %s", cache.name, cache.location)


async def wipe(cache: Cache, store: Store) -> None:
    """Leaves a device that has left as an empty pool of its own, ready to be registered anywhere."""
    if cache.working:
        token = token_of(b"left at %d" % store.superblock.generation, cache.member.token)
        stayed = () if store.superblock.member_with(cache.member.token) else store.superblock.members
        successor = next((each.location for each in stayed if each.state == "live"), b"")
        await format_pool([cache.device], bucket_bytes=store.bucket_bytes, token=token, successor=successor)


def refuse_if_removed(store: Store) -> None:
    """An fstab line or a unit that outlives its cache device must not bring up an empty pool in silence."""
    successor = store.superblock.successor
    if successor is not None and store.superblock.pristine:
        instead = os.fsdecode(successor) or "the cache that replaced it"
        raise FusecacheError(
            f"{store.location} was removed from its pool, and knows no images; name {instead} instead, "
            "in fstab or a unit too\nTo begin a new pool on it, name a device with --backing.",
            errno.ENOENT,
        )
