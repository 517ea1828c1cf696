"""Devices coming to a pool and leaving it: the checks on what users ask, and the order of the steps."""

import contextlib
import errno
import logging
import os
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from msgspec.structs import replace

from fusecache.devices.core import Device
from fusecache.devices.uri import is_uri, shown
from fusecache.engine import admission, membership
from fusecache.engine.admission import Leave
from fusecache.engine.assembly import Found, assemble, find, refuse_losses
from fusecache.engine.attachment import holding
from fusecache.engine.image import Image
from fusecache.engine.intents import REGION_BLOCKS, marked_regions
from fusecache.engine.ranges import Ranges
from fusecache.errors import FusecacheError
from fusecache.store.cache import Cache
from fusecache.store.catalogue import BackingRecord
from fusecache.store.geometry import BLOCK_BYTES, MAX_BACKINGS, catalogue_pages
from fusecache.store.index import WORD_BLOCK
from fusecache.store.recovery import Progress
from fusecache.store.store import Store
from fusecache.text import quoted
from fusecache.tunables import DEVICE_TUNABLES, Value, check_value

if TYPE_CHECKING:
    from fusecache.engine.pool import Pool

logger = logging.getLogger("fusecache")

RESERVED = re.compile(r"control|pool|fs|block|metrics|last_error|register_cache|register_dev|b?cache[0-9]+")
MOST_NAME_BYTES = 128


def check_name(name: str) -> None:
    if RESERVED.fullmatch(name):
        raise FusecacheError(f"the name {name} is reserved; choose another, as in NAME=DEVICE")
    if not name.isprintable() or name != name.strip() or "/" in name or name in ("", ".", ".."):
        raise FusecacheError(
            f"{quoted(name)} cannot name an image, which takes printable text without a slash; "
            "choose another name, as in NAME=DEVICE"
        )
    if len(name.encode()) > MOST_NAME_BYTES:
        raise FusecacheError(f"an image's name has at most {MOST_NAME_BYTES} bytes; choose a shorter one")


def check_room(pool: "Pool", records: list[BackingRecord]) -> None:
    """Refuses these new backing devices if the pool cannot list them all."""
    if len(pool.images) + len(records) > MAX_BACKINGS:
        raise FusecacheError(
            f"a pool has at most {MAX_BACKINGS} backing devices; unregister one, or make another pool",
            errno.ENOSPC,
        )
    if pool.store and records:
        room = catalogue_pages(pool.store.superblock.logged_slots()) * BLOCK_BYTES * 3 // 4
        if pool.catalogue.greatest_size(records) > room:
            raise FusecacheError(
                "this cache is too small to list more backing devices; 48 MiB is enough for 256", errno.ENOSPC
            )


async def open_backing(pool: "Pool", location: str, timeout_seconds: float = 30) -> Device:
    """As `pool.open`, with a plainer word for a device that this very pool is using."""
    try:
        return await pool.open(location, timeout_seconds)
    except FusecacheError as error:
        if error.errno != errno.EBUSY:
            raise
        for cache in pool.caches:
            if cache.present and _same(location, cache.location):
                raise FusecacheError(
                    f"{location} is this pool's {cache.name}; name another device", errno.EBUSY
                ) from None
        for image in pool.images.values():
            if image.backing.device.inner and _same(location, image.record.path):
                raise FusecacheError(
                    f"{shown(location)} is already registered, as {image.name}", errno.EBUSY
                ) from None
        raise


def _same(location: str, other: str) -> bool:
    return (
        shown(location) == shown(other)
        if is_uri(location)
        else os.path.realpath(location) == os.path.realpath(other)
    )


def enter(pool: "Pool", record: BackingRecord) -> Image:
    """Lists a new backing device."""
    device = next(number for number in range(MAX_BACKINGS) if number not in pool.catalogue.backings)
    pool.catalogue.set_backing(device, record)
    return revive(pool, device)


def revive(pool: "Pool", device: int) -> Image:
    """Makes the image of a device that the catalogue lists."""
    record = pool.catalogue.backings[device]
    image = pool.images[record.name] = Image(pool, device, record)
    if pool.store and record.attached:
        image.volume.index = pool.store.index
        image.volume.changed_at = pool.store.tail.head
    return image


async def forget_intents(image: Image) -> None:
    """After a crash, clean blocks near direct writes may not match the backing device."""
    region_bytes = REGION_BLOCKS * BLOCK_BYTES
    regions = marked_regions(image.pool.catalogue, image.volume.device)
    ranges = Ranges((region * region_bytes, region_bytes) for region in regions)
    for start, length in ranges:
        await image.drop_clean(start, length)
    image.intents.forget()
    if image.pool.handover.takeover:
        # The last server's writes are still to be flushed, and its writers rely on that.
        for start, length in ranges if image.store else [(0, image.size_bytes)]:
            image.backing.expose(start, length)
        if image.pool.handover.flush_failed[image.number]:
            image.backing.lose(Ranges([(0, image.size_bytes)]))
    image.backing.bar_fills()
    await image.damage.find_lost()


async def add_backing(pool: "Pool", name: str, location: str, settings: Mapping[str, Value]) -> Image:
    check_name(name)
    for key, value in settings.items():
        check_value(DEVICE_TUNABLES, key, value)
    image = pool.images.get(name)
    if image is None:
        image = await _add_new(pool, name, location, settings)
    elif image.backing.device.inner is None:
        await admission.connect(image, location, Leave())
    elif not (_same(location, image.record.path) and await image.grow()):
        raise FusecacheError(
            f"the name {name} is taken, by {image.location}; choose another, as in NAME=DEVICE", errno.EEXIST
        )
    for key, value in settings.items():
        image.assign(key, value)
    await pool.save_if_possible()
    return image


async def _add_new(pool: "Pool", name: str, location: str, settings: Mapping[str, Value]) -> Image:
    device = await open_backing(pool, location)
    try:
        async with pool.changes:
            record = admission.describe(name, location, device)
            finding = await admission.examine_new(pool, device, Leave())
            twin = next(
                (each for each in pool.images.values() if each.record.identity == record.identity), None
            )
            if twin or name in pool.images:
                raise FusecacheError(
                    f"{device.location} is already registered, as {twin.name if twin else name}", errno.EEXIST
                )
            check_room(pool, [record])
            image = enter(pool, record)
            for key, value in settings.items():
                image.assign(key, value)
            async with image.upkeep.connecting:
                await admission.admit(image, device, location, finding)
    except FusecacheError:
        await pool.close(device)
        raise
    pool.share_out()
    pool.run_image(image)
    pool.announce(image)
    await admission.settle_in(image)
    logger.info("%s: added %s", name, image.location)
    return image


async def remove_backing(
    pool: "Pool", image: Image, discard_dirty: bool, progress: Progress | None
) -> Ranges:
    given_up = await image.detach(discard_dirty=discard_dirty, progress=progress)
    async with pool.changes, image.changes, image.upkeep.connecting, holding(image.volume.writers):
        if pool.images.get(image.name) is not image or image.store:
            raise FusecacheError(f"{image.name} was attached or removed meanwhile; try again", errno.EAGAIN)
        try:
            await image.backing.flush_for_fsync()
        except OSError as error:
            if not discard_dirty:
                raise FusecacheError(
                    f"cannot flush {image.location}: {error.strerror}; try again, or add --discard-dirty-data",
                    errno.EIO,
                ) from error
        image.tasks.cancel()
        image.backing.device.abandon()
        del pool.images[image.name]
        pool.catalogue.set_backing(image.volume.device, None)
        await pool.save_if_possible()
        pool.handover.release(image.number)
        if inner := image.backing.device.inner:
            await pool.close(inner)
    pool.announce(image)
    logger.info("%s: removed", image.name)
    return given_up


@contextlib.contextmanager
def _cache_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FusecacheError(
            f"cannot {doing}: {error.strerror}; see `fusecache status`", errno.EIO
        ) from error


async def add_cache(pool: "Pool", location: str) -> None:
    opened: list[Device] = []

    async def open_cache(path: str) -> Device:
        opened.append(await open_backing(pool, path))
        if opened[-1].read_only:
            raise FusecacheError(f"{path} is read-only, so it cannot be a cache device", errno.EROFS)
        return opened[-1]

    async with pool.changes:
        try:
            with _cache_errors(f"add {location}"):
                if pool.store is None:
                    assembly = await assemble(open_cache, [location], [], pool.handover.tail())
                    if assembly.store:
                        await assembly.store.load()
                    refuse_losses(assembly, [], False)
                    if assembly.store:
                        await _adopt(pool, assembly.store)
                else:
                    found = await find(open_cache, location)
                    await _refuse_used_cache(pool, found)
                    await membership.join(pool, pool.store, found)
        finally:
            for device in opened:
                if all(cache.device.inner is not device for cache in pool.caches):
                    await pool.close(device)
        for image in list(pool.images.values()):
            await image.stake.renew()


async def _refuse_used_cache(pool: "Pool", found: Found) -> None:
    location = found.device.location
    superblock = found.label.require(location)
    if superblock.token == pool.token and superblock.this_device in (
        pool.store.superblock.departed if pool.store else ()
    ):
        return
    if not superblock.pristine:
        whose = (
            "was given up by this pool" if superblock.token == pool.token else "has been used by another pool"
        )
        raise FusecacheError(
            f"{location} {whose}; empty it with `fusecache format --force` first", errno.EEXIST
        )


async def _adopt(pool: "Pool", store: Store) -> None:
    """Gives a mount without a cache its first one, which may remember backing devices of its own."""
    running = list(pool.images.values())
    twins = {image: _twin_in(store, image) for image in running}
    if len(store.catalogue.backings) + list(twins.values()).count(None) > MAX_BACKINGS:
        raise FusecacheError(f"that would make more than {MAX_BACKINGS} backing devices", errno.ENOSPC)
    await store.activate()
    for twin in twins.values():
        if twin is not None:
            await _forget(store, twin)
    returning, settings = sorted(store.catalogue.backings), dict(pool.catalogue.settings)
    pool.take_store(store)
    for image in running:
        image.volume.device = next(
            each for each in range(MAX_BACKINGS) if each not in store.catalogue.backings
        )
        image.record = replace(image.record, attached=False)
        store.catalogue.set_backing(image.volume.device, image.record)
    for key, value in settings.items():
        with contextlib.suppress(FusecacheError):
            pool.assign(key, value)
    pool.run_store()
    for device in returning:
        await _welcome_back(pool, device)
    for image in running:
        await image.stake.renew(trust="all")
        await image.attach()
    pool.share_out()
    await pool.save()
    logger.info("caching on %s", store.location)


def _twin_in(store: Store, image: Image) -> int | None:
    """What a cache remembers of a device that has been running without it is out of date."""
    for device, record in store.catalogue.backings.items():
        if record.identity == image.record.identity:
            if store.index.holdings(device)["dirty_blocks"]:
                raise FusecacheError(
                    f"{store.location} holds dirty data for {image.location}, which has been in use without it; "
                    "unmount, and mount with --cache to see the ways out",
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
    for region in marked_regions(store.catalogue, device):
        store.catalogue.set_intent(device << 32 | region, False)
    store.catalogue.set_backing(device, None)


async def _welcome_back(pool: "Pool", device: int) -> None:
    image = revive(pool, device)
    await forget_intents(image)
    await admission.reconnect(image)
    if image.backing.device.inner is None:
        await image.drop_clean(0, image.size_bytes)
    pool.run_image(image)
    pool.announce(image)


def cache_to_remove(pool: "Pool", name: str) -> tuple[Store, Cache]:
    if pool.store is None:
        raise FusecacheError("this mount has no cache", errno.ENOENT)
    return pool.store, membership.check_removal(pool, pool.store, name)


async def remove_cache(
    pool: "Pool", name: str, discard_dirty: bool, progress: Progress | None
) -> dict[str, Ranges]:
    given_up = {}
    async with pool.changes:
        store, cache = cache_to_remove(pool, name)
        is_last = not any(each.working for each in pool.caches if each is not cache) or store.failed
        for image in list(pool.images.values()):
            if is_last:
                given_up[image.name] = await image.detach(discard_dirty=discard_dirty, progress=progress)
            elif discard_dirty:
                given_up[image.name] = await image.drain(discard_dirty=True)
        with _cache_errors(f"remove {name}"):
            leaving = pool.caches if is_last else [cache]
            await (_go_uncached(pool, store) if is_last else membership.leave(pool, store, cache, progress))
        for each in leaving:
            pool.handover.cache_failed[each.member.number] = False
            if inner := each.device.inner:
                each.device.abandon()
                await pool.close(inner)
        for image in list(pool.images.values()):
            await image.stake.renew()
    return {name: ranges for name, ranges in given_up.items() if ranges}


async def _go_uncached(pool: "Pool", store: Store) -> None:
    if any(image.store for image in pool.images.values()):
        raise FusecacheError("an image was attached meanwhile; try again", errno.EAGAIN)
    pool.take_store(None)
    await pool.save()
    with contextlib.suppress(OSError):
        await store.log.save()  # waits out the writes under way
    store.tail.committed = store.tail.head
    for cache in store.caches.values():
        await membership.wipe(cache, store)
    logger.info("removed the last cache device; nothing is cached from now on")
