"""Adding and removing cache devices at a user's request, the first and the last included."""

import contextlib
import errno
import logging
from collections.abc import Iterator

from msgspec.structs import replace

from fusecache.devices.core import Device
from fusecache.engine.caches.assembly import assemble, find, refuse_losses
from fusecache.engine.identity.cases import Overrides, judge
from fusecache.engine.identity.history import read_history
from fusecache.engine.identity.matching import is_twin, remembered
from fusecache.engine.identity.members import Found
from fusecache.engine.image import connect
from fusecache.engine.image.attachment import attach, detach
from fusecache.engine.image.examine import examine_absent
from fusecache.engine.image.image import Image
from fusecache.engine.manage import membership, mirroring, returns
from fusecache.engine.manage.drains import Drained, drain_images
from fusecache.engine.manage.register_backing import forget_intents, open_unused
from fusecache.engine.plan import Consent
from fusecache.engine.pool import Pool
from fusecache.engine.ranges import Ranges
from fusecache.errors import FusecacheError
from fusecache.store import lifecycle
from fusecache.store.cache import Cache
from fusecache.store.geometry import MAX_BACKINGS, check_sizes
from fusecache.store.index import WORD_BLOCK
from fusecache.store.recovery import Progress
from fusecache.store.store import Store

logger = logging.getLogger("fusecache")


@contextlib.contextmanager
def _cache_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FusecacheError(
            f"cannot {doing}: {error.strerror}; see `fusecache status`", errno.EIO
        ) from error


async def add_cache(pool: Pool, location: str) -> None:
    opened: list[Device] = []

    async def open_cache(path: str) -> Device:
        opened.append(await open_unused(pool, path))
        if opened[-1].read_only:
            raise FusecacheError(f"{path} is read-only, so it cannot be a cache device", errno.EROFS)
        return opened[-1]

    async with pool.changes:
        if not await _is_unused_cache(pool, location) and await returns.take_back_by_name(pool, location):
            return
        try:
            with _cache_errors(f"add {location}"):
                if pool.store is None:
                    assembly = await assemble(open_cache, [location], [], pool.handover.tail())
                    if assembly.store:
                        with pool.devices.guarding_caches(assembly.store.caches.values()):
                            await assembly.store.grow_table()
                            await lifecycle.load(assembly.store)
                    refuse_losses(assembly, [], lambda name: False)
                    if assembly.store:
                        await _adopt(pool, assembly.store)
                else:
                    found = await find(open_cache, location)
                    await _refuse_used_cache(pool, found)
                    await _join(pool, pool.store, found)
        finally:
            for device in opened:
                await membership.close_if_outside(pool, device)
        await pool.renew_claims()
        await pool.settle_mirror()


async def _is_unused_cache(pool: Pool, location: str) -> bool:
    """A replacement may lie at the path of the device that has failed."""
    opened: list[Device] = []

    async def open_cache(path: str) -> Device:
        opened.append(await pool.devices.open(path))
        return opened[-1]

    if not any(cache.failure and cache.location == location for cache in pool.caches):
        return False
    try:
        return (await find(open_cache, location)).label.require(location).pristine
    except FusecacheError:
        return False
    finally:
        for device in opened:
            await pool.devices.close(device)


async def _join(pool: Pool, store: Store, found: Found) -> None:
    """A device that is replaced leaves first, so that neither the index nor the log has to grow."""
    check_sizes([found.device.size_bytes], store.bucket_bytes)
    await store.shed_doubted_copies()
    if old := mirroring.replaced(store, found.device.location):
        try:
            await membership.leave(pool, store, old, None)
        except (FusecacheError, OSError) as error:
            logger.warning("%s stays in the pool: %s", old.name, error)
        else:
            await membership.let_go(pool, old)
    await membership.join(pool, store, found)


async def _refuse_used_cache(pool: Pool, found: Found) -> None:
    location = found.device.location
    superblock = found.label.require(location)
    if superblock.token == pool.caches.token and superblock.this_device in (
        pool.store.superblock.departed if pool.store else ()
    ):
        return
    if pool.store and mirroring.was_left_behind(pool.store, superblock):
        return
    if not superblock.pristine:
        whose = (
            "was given up by this pool"
            if superblock.token == pool.caches.token
            else "has been used by another pool"
        )
        raise FusecacheError(
            f"{location} {whose}; empty it with `fusecache format --force` first", errno.EEXIST
        )


async def _adopt(pool: Pool, store: Store) -> None:
    """Gives a mount without a cache its first one, which may remember backing devices of its own."""
    running = list(pool.images.values())
    twins = {image: _twin_in(store, image) for image in running}
    if len(store.catalogue.backings) + list(twins.values()).count(None) > MAX_BACKINGS:
        raise FusecacheError(f"that would make more than {MAX_BACKINGS} backing devices", errno.ENOSPC)
    await _refuse_if_outdated(pool, store)
    with pool.devices.guarding_caches(store.caches.values()):
        await lifecycle.activate(store)
    for twin in twins.values():
        if twin is not None:
            await _forget(store, twin)
    returning, settings = sorted(store.catalogue.backings), dict(pool.caches.catalogue.settings)
    pool.caches.take_store(store)
    for image in running:
        image.volume.device_id = next(
            each for each in range(MAX_BACKINGS) if each not in store.catalogue.backings
        )
        image.entry.record = replace(image.record, attached=False)
        store.catalogue.set_backing(image.volume.device_id, image.record)
    for key, value in settings.items():
        with contextlib.suppress(FusecacheError):
            pool.assign(key, value)
    await pool.caches.save()
    pool.handover.set_uncached(False)
    pool.caches.run_store()
    for device in returning:
        await _welcome_back(pool, device)
    for image in running:
        await image.claim.restore_trust()
        await attach(image)
    pool.caches.share_out()
    await pool.caches.save()
    logger.info("caching on %s", store.location)


async def _refuse_if_outdated(pool: Pool, store: Store) -> None:
    """Its first write may make a cache as new as the claims, so this cannot wait for the devices."""
    for device, record in store.catalogue.backings.items():
        identity = remembered(record)
        history = await read_history(pool.host, store.superblock, identity, identity, False)
        other, is_dirty = history.other_pool, store.index.holdings(device)["dirty_blocks"]
        if history.newer_cache or history.unreadable or (other and (other.dirty or is_dirty)):
            raise FusecacheError(
                f"{store.location} may be out of date for {record.name}; unmount, and mount with --cache "
                "to see the ways out",
                errno.ESTALE,
            )


def _twin_in(store: Store, image: Image) -> int | None:
    """What a cache remembers of a device that has been running without it is out of date."""
    for device, record in store.catalogue.backings.items():
        if is_twin(record, remembered(image.record)):
            if store.index.holdings(device)["dirty_blocks"]:
                raise FusecacheError(
                    f"{store.location} holds dirty data for {image.location}, which has been in use without "
                    "it; unmount, and mount with --cache to see the ways out",
                    errno.ESTALE,
                )
            return device
    if any(record.name == image.name for record in store.catalogue.backings.values()):
        raise FusecacheError(
            f"{store.location} remembers another device named {image.name}; unregister this one first",
            errno.EEXIST,
        )
    return None


async def _forget(store: Store, device: int) -> None:
    await store.visit(device, 0, WORD_BLOCK, store.index.drop_slots)
    store.catalogue.clear_intents(device)
    store.catalogue.set_backing(device, None)


async def _welcome_back(pool: Pool, device: int) -> None:
    image = pool.make_image(device)
    image.was_taken_over = False
    await forget_intents(pool, image)
    await connect.reconnect(pool.devices, image)
    if image.backing.device.inner is None:
        absent = await examine_absent(pool.devices, image)
        await connect.accept(pool.devices, image, absent, judge(absent.facts, Overrides()))
        await image.cached.drop_clean(0, image.size_bytes)
    pool.run_image(image)
    pool.announce(image)


def cache_to_remove(pool: Pool, name: str) -> tuple[Store, Cache]:
    """Raises what `remove_cache` would refuse at once."""
    if pool.store is None:
        raise FusecacheError("this mount has no cache", errno.ENOENT)
    return pool.store, membership.check_removal(pool, pool.store, name)


async def remove_cache(
    pool: Pool, name: str, *, discard_dirty: bool = False, progress: Progress | None = None
) -> dict[str, Ranges]:
    """Removing the last one leaves a mount without a cache. Returns the dirty data given up, by image."""
    async with pool.changes:
        store, cache = cache_to_remove(pool, name)
        is_last = not any(each.working for each in pool.caches if each is not cache) or store.failed
        drained = await give_up_what_is_stranded(pool, progress) if discard_dirty else Drained()
        for image in list(pool.images.values()) if is_last else ():
            drained.note(
                image.name,
                await detach(image, discard_dirty=image.name in drained.forfeited, progress=progress),
            )
        with _cache_errors(f"remove {name}"):
            leaving = list(pool.caches) if is_last else [cache]
            await (_go_uncached(pool, store) if is_last else membership.leave(pool, store, cache, progress))
        for each in leaving:
            await membership.let_go(pool, each)
        await pool.renew_claims()
        await pool.settle_mirror()
    return drained.given_up


async def give_up_what_is_stranded(pool: Pool, progress: Progress | None) -> Drained:
    drained = await drain_images(list(pool.images.values()), Consent(unnamed=True), progress)
    if drained.failures:
        raise FusecacheError(next(iter(drained.failures.values())), errno.EIO)
    return drained


async def _go_uncached(pool: Pool, store: Store) -> None:
    if any(image.store for image in pool.images.values()):
        raise FusecacheError("an image was attached meanwhile; try again", errno.EAGAIN)
    pool.caches.take_store(None)
    with pool.devices.guarding_caches(store.caches.values()):
        await pool.caches.save()
        with contextlib.suppress(OSError):
            await store.log.save()  # waits out the writes under way
        store.tail.committed = store.tail.head
        for cache in store.caches.values():
            await membership.wipe(cache, store)
    logger.info("removed the last cache device; nothing is cached from now on")
