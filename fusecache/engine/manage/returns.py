"""Takes a cache device that has failed back into use.

If the others went on, the index is still right, and the device only lacks pages of the log. If none did, the
images have been written without a record, so the pool goes on empty.
"""

import contextlib
import errno
import logging

import trio
from msgspec.structs import replace

from fusecache.devices.guard import Guard
from fusecache.devices.writebuffer import forget_failed_writes
from fusecache.engine.caches.probe import is_current, probe, require_quiet
from fusecache.engine.identity.matching import same_location
from fusecache.engine.identity.members import Found
from fusecache.engine.image.attachment import attach
from fusecache.engine.image.image import Image
from fusecache.engine.manage import membership
from fusecache.engine.pool import Pool
from fusecache.engine.volume.holding import holding
from fusecache.errors import FusecacheError
from fusecache.store import lifecycle
from fusecache.store.cache import Cache
from fusecache.store.catalogue import Catalogue
from fusecache.store.index import WORD_BLOCK
from fusecache.store.store import CACHE_TIMEOUT_SECONDS, Store, check_memory
from fusecache.store.superblock import Label, read_label, write_superblock
from fusecache.turns import for_each

logger = logging.getLogger("fusecache")

LOOK_EVERY_SECONDS = 2
LONGEST_REST_SECONDS = 3600


def _failed(pool: Pool) -> list[Cache]:
    return [cache for cache in pool.caches if cache.present and cache.failure]


async def watch(pool: Pool) -> None:
    """A device that passes the probe, and yet fails again, rests twice as long each time."""
    rest_seconds, tried_at = 0.0, trio.current_time()
    while True:
        while not _failed(pool):
            await pool.caches.failure_bell.wait()
        if trio.current_time() - tried_at > 2 * LONGEST_REST_SECONDS:
            rest_seconds = 0
        await trio.sleep_until(max(trio.current_time() + LOOK_EVERY_SECONDS, tried_at + rest_seconds))
        async with pool.changes:
            for cache in _failed(pool)[: 1 if pool.caches.have_failed else None]:
                with contextlib.suppress(FusecacheError, OSError):
                    labels = await _get_ready(pool, cache, cache.location)
                    rest_seconds = min(max(2 * rest_seconds, LOOK_EVERY_SECONDS), LONGEST_REST_SECONDS)
                    tried_at = trio.current_time()
                    await _take_back(pool, labels)


async def take_back_by_name(pool: Pool, location: str) -> bool:
    """False if no cache device that has failed is there. The caller holds `pool.changes`."""
    cache = await _named(pool, location)
    if cache is not None and cache.failure:
        try:
            await _take_back(pool, await _get_ready(pool, cache, location, at_once=True))
        except (FusecacheError, OSError) as error:
            reason = str(error) if isinstance(error, FusecacheError) else error.strerror
            raise FusecacheError(
                f"cannot use {cache.name} ({location}) again: {reason}; mend that and try again, or unmount "
                "with --keep-dirty and mount again",
                errno.EIO,
            ) from error
    return cache is not None


async def _named(pool: Pool, location: str) -> Cache | None:
    """What can be opened goes by its label, since a replacement may have the failed device's path.

    One that has returned by itself counts too: the user may be a moment too late.
    """
    if (store := pool.store) and _failed(pool):
        with contextlib.suppress(FusecacheError, OSError):
            device = await pool.devices.open(location)
            try:
                with pool.devices.guarding(Guard(device), CACHE_TIMEOUT_SECONDS) as guard:
                    found = Found(device, await read_label(guard))
            finally:
                await pool.devices.close(device)
            return next((cache for cache in _failed(pool) if is_current(found, cache, store)), None)
    known = [cache for cache in pool.caches if cache.present and (cache.failure or cache.has_returned)]
    return next((cache for cache in known if same_location(location, cache.location)), None)


async def _get_ready(pool: Pool, cache: Cache, location: str, at_once: bool = False) -> dict[Cache, Label]:
    """Returns the devices that can come back. Those of a pool that has stopped do so only together."""
    store = pool.store
    assert store is not None
    _spare_bad_sectors(pool, store)
    labels = {cache: await probe(pool.devices, cache, store, location)}
    if store.failed:
        for other in _failed(pool):
            labels[other] = labels.get(other) or await probe(pool.devices, other, store, other.location)
        for image in list(pool.images.values()):
            await _leave(image, at_once)
    return labels


def _spare_bad_sectors(pool: Pool, store: Store) -> None:
    """A buffered write that cannot be made would fail every probe. A log that has stopped goes on calling it
    dirty, so then it is needed until the claims distrust that log.
    """
    is_in_use = store.failed and any(image.store for image in pool.images.values())
    for cache in () if is_in_use else _failed(pool):
        if store.failed or not store.index.bucket_dirty[cache.buckets].any():
            forget_failed_writes(cache.device)


async def _take_back(pool: Pool, labels: dict[Cache, Label]) -> None:
    store = pool.store
    assert store is not None
    for cache in labels:
        require_quiet(cache)
    if store.failed:
        if any(image.store for image in pool.images.values()):
            raise FusecacheError("the other cache devices have failed meanwhile", errno.EAGAIN)
        await _start_anew(pool, store, labels)
    else:
        for cache, label in labels.items():
            await _readmit(pool, store, cache, label)
    for cache in labels:
        logger.warning("%s (%s) works again, and is back in use", cache.name, cache.location)


# While the others go on


async def _readmit(pool: Pool, store: Store, cache: Cache, label: Label) -> None:
    """The superblocks call it failed, and it takes no data, until its copy of the log has no gaps."""
    log = store.log
    await log.save()
    if cache.member.state != "failed":
        raise FusecacheError("it had not finished joining", errno.EAGAIN)
    # Its old superblock would vouch for its gaps, up to the next commit mark.
    await write_superblock(cache.device, store.superblock, cache.member.token, label.write_order)
    await log.save()
    # No batch is under way just after a save. One that had begun without this copy must not count on it.
    cache.failure, cache.device.read_only, cache.returning = None, False, True
    try:
        await store.shed_doubted_copies()
        await log.checkpoint()
        mended = replace(cache.member, state="live")
        if cache.working:
            members = store.superblock.members
            await log.save(members=tuple(mended if each == cache.member else each for each in members))
    finally:
        cache.returning = False
        if cache.member.state == "failed":
            store.fail(cache, "its return was cut short")
    if cache.failure:
        raise FusecacheError(cache.failure, errno.EIO)
    cache.has_returned, pool.handover.cache_failed[cache.member.number] = True, False
    store.restock()


# After all have stopped


async def _leave(image: Image, at_once: bool) -> None:
    """Afterwards the image's claim distrusts all that the cache has of it, and nothing uses the old store."""
    await image.fallback.leave_failed_cache(at_once)
    async with holding(image.volume.writers), holding(image.volume.backing_writers):
        await image.claim.lower_trust(drained=True)


async def _start_anew(pool: Pool, old: Store, labels: dict[Cache, Label]) -> None:
    """As a start does, but out of the images' sight until the log is durably empty."""
    check_memory(2 * old.index.bucket_count, old.bucket_bytes)
    old.tail.committed = old.tail.head
    store = _successor(pool, old, labels)
    try:
        await store.grow_table()
        await lifecycle.load(store, accept_unreadable=True)
        claims = [image.claim.current for image in pool.images.values()]
        ours = [claim for claim in claims if claim.pool == old.superblock.token]
        await lifecycle.activate(
            store,
            max((claim.losses for claim in ours), default=0),
            max((claim.generation for claim in ours), default=0),
        )
        await _empty(store)
    except BaseException:
        store.tail.stopped = True
        raise
    for image in pool.images.values():
        image.entry.amend(samples={}, modified_ns=None)
    _copy(pool.caches.catalogue, store.catalogue)
    for number, cache in store.caches.items():
        was = old.caches[number]
        cache.bad_reads, cache.noted, cache.has_returned = was.bad_reads, was.noted, True
        cache.metadata_bytes += was.metadata_bytes
        pool.handover.cache_failed[number] = cache.failure is not None
    pool.caches.take_store(store)
    pool.caches.run_store()
    await pool.caches.save()
    await for_each(list(pool.images.values()), _cache_again)
    await membership.resume(pool, store)


def _successor(pool: Pool, old: Store, labels: dict[Cache, Label]) -> Store:
    """What the devices hold counts, not what the old store meant to write there."""
    superblocks = [label.require(cache.location) for cache, label in labels.items()]
    newest = max(superblocks, key=lambda each: (each.losses, each.generation))
    tokens = {cache.member.token for cache in old.caches.values()}
    if {member.token for member in newest.members} != tokens or len(labels) != len(_failed(pool)):
        raise FusecacheError("the pool's cache devices were changing", errno.EAGAIN)
    caches = {}
    for member in newest.members:
        was = old.caches[member.number]
        member = replace(member, adopts=None) if was.present else member
        cache = caches[member.number] = Cache(member, None, labels.get(was))
        cache.device, was.device.read_only = was.device, False
    return Store(newest, caches, pool.handover.tail())


async def _empty(store: Store) -> None:
    """The checkpoint leaves nothing to pages that a failed flush may have dropped."""
    for device in list(store.catalogue.backings):
        await store.visit(device, 0, WORD_BLOCK, store.index.drop_slots)
        store.catalogue.clear_intents(device)
    await store.log.checkpoint()


def _copy(catalogue: Catalogue, to: Catalogue) -> None:
    for device in sorted({*to.backings, *catalogue.backings}):
        to.set_backing(device, catalogue.backings.get(device))
    for name, value in catalogue.settings.items():
        to.set_setting(name, value)


async def _cache_again(image: Image) -> None:
    async with image.connecting:  # whoever has read the distrustful claim would act on it
        await image.claim.restore_trust()
    if image.record.attached:
        await attach(image)
