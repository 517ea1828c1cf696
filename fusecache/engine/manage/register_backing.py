"""Backing devices coming to a pool and leaving it: the checks, and the order of the steps."""

import errno
import logging
import re
from collections.abc import Mapping

from fusecache.devices.core import Device
from fusecache.devices.uri import shown
from fusecache.engine.backing.intents import REGION_BLOCKS
from fusecache.engine.identity.cases import Overrides, judge
from fusecache.engine.identity.matching import describe, is_twin, same_location
from fusecache.engine.image import connect
from fusecache.engine.image.attachment import detach, grow
from fusecache.engine.image.examine import examine_new
from fusecache.engine.image.image import Image
from fusecache.engine.pool import Pool
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.holding import holding
from fusecache.errors import FusecacheError
from fusecache.store.catalogue import BackingRecord
from fusecache.store.geometry import BLOCK_BYTES, MAX_BACKINGS, catalogue_pages
from fusecache.store.recovery import Progress
from fusecache.text import quoted
from fusecache.tunables import DEVICE_TUNABLES, Value, check_value

logger = logging.getLogger("fusecache")

RESERVED = re.compile(r"control|pool|fs|block|metrics|last_error|register_cache|register_dev|b?cache[0-9]+")
MOST_NAME_BYTES = 128
OPEN_SECONDS = 30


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


def check_room(pool: Pool, records: list[BackingRecord]) -> None:
    """Refuses these new backing devices if the pool cannot list them all."""
    if len(pool.images) + len(records) > MAX_BACKINGS:
        raise FusecacheError(
            f"a pool has at most {MAX_BACKINGS} backing devices; unregister one, or make another pool",
            errno.ENOSPC,
        )
    if pool.store and records:
        room = catalogue_pages(pool.store.superblock.logged_slots()) * BLOCK_BYTES * 3 // 4
        if pool.caches.catalogue.greatest_size(records) > room:
            raise FusecacheError(
                "this cache is too small to list more backing devices; 48 MiB is enough for 256", errno.ENOSPC
            )


async def open_unused(pool: Pool, location: str, *, is_backing: bool = False) -> Device:
    """As `pool.devices.open`, with a plainer word for a device that this very pool is using."""
    try:
        if is_backing:
            return await pool.devices.open_backing(location, pool.handover.read_only, OPEN_SECONDS)
        return await pool.devices.open(location, OPEN_SECONDS)
    except FusecacheError as error:
        if error.errno != errno.EBUSY:
            raise
        for cache in pool.caches:
            if cache.present and same_location(location, cache.location):
                raise FusecacheError(
                    f"{location} is this pool's {cache.name}; name another device", errno.EBUSY
                ) from None
        for image in pool.images.values():
            if image.backing.device.inner and same_location(location, image.record.path):
                raise FusecacheError(
                    f"{shown(location)} is already registered, as {image.name}", errno.EBUSY
                ) from None
        raise


def enter(pool: Pool, record: BackingRecord) -> Image:
    """Lists a new backing device."""
    device = next(number for number in range(MAX_BACKINGS) if number not in pool.caches.catalogue.backings)
    pool.caches.catalogue.set_backing(device, record)
    image = pool.make_image(device)
    image.was_taken_over = False
    if pool.store and pool.store.failed:
        image.volume.index = None  # it may still list the blocks of the last device with this number
    return image


async def forget_intents(pool: Pool, image: Image) -> None:
    """After a crash, clean blocks near direct writes may not match the backing device."""
    region_bytes = REGION_BLOCKS * BLOCK_BYTES
    regions = image.caches.catalogue.marked_regions(image.volume.device_id)
    ranges = Ranges((region * region_bytes, region_bytes) for region in regions)
    for start, length in ranges:
        await image.cached.drop_clean(start, length)
    image.intents.forget()
    if pool.handover.takeover:
        image.backing.inherit()
    image.backing.bar_fills()
    await image.damage.find_lost()


async def add_backing(
    pool: Pool, name: str, location: str, settings: Mapping[str, Value] | None = None
) -> Image:
    settings = settings or {}
    check_name(name)
    for key, value in settings.items():
        check_value(DEVICE_TUNABLES, key, value)
    image = pool.images.get(name)
    if image is None:
        image = await _add_new(pool, name, location, settings)
    elif image.backing.device.inner is None:
        await connect.connect(pool.devices, image, location, Overrides())
    elif not (same_location(location, image.record.path) and await grow(image)):
        raise FusecacheError(
            f"the name {name} is taken, by {image.location}; choose another, as in NAME=DEVICE", errno.EEXIST
        )
    for key, value in settings.items():
        image.assign(key, value)
    await pool.caches.save_if_possible()
    return image


async def _add_new(pool: Pool, name: str, location: str, settings: Mapping[str, Value]) -> Image:
    device = await open_unused(pool, location, is_backing=True)
    try:
        async with pool.changes:
            identity = await pool.host.identify(device)
            record = describe(name, location, device, identity)
            examined = await examine_new(pool.devices, pool.caches, device, record)
            verdict = judge(examined.facts, Overrides())
            twin = next((each for each in pool.images.values() if is_twin(each.record, identity)), None)
            if twin or name in pool.images:
                raise FusecacheError(
                    f"{device.location} is already registered, as {twin.name if twin else name}", errno.EEXIST
                )
            check_room(pool, [record])
            image = enter(pool, record)
            for key, value in settings.items():
                image.assign(key, value)
            async with image.connecting:
                await connect.accept(pool.devices, image, examined, verdict)
    except FusecacheError:
        await pool.devices.close(device)
        raise
    pool.caches.share_out()
    pool.run_image(image)
    await connect.settle_in(image)
    pool.announce(image)
    logger.info("%s: added %s", name, image.location)
    return image


async def remove_backing(
    pool: Pool, image: Image, *, discard_dirty: bool = False, progress: Progress | None = None
) -> Ranges:
    """The image must not be in use. Returns the dirty data that was given up."""
    given_up = await detach(image, discard_dirty=discard_dirty, progress=progress)
    async with pool.changes, image.changes, image.connecting, holding(image.volume.writers):
        if not image.entry.is_registered or image.store:
            raise FusecacheError(f"{image.name} was attached or removed meanwhile; try again", errno.EAGAIN)
        try:
            await image.backing.flush_for_fsync()
        except OSError as error:
            if not discard_dirty:
                raise FusecacheError(
                    f"cannot flush {image.location}: {error.strerror}; try again, or add "
                    "--discard-dirty-data",
                    errno.EIO,
                ) from error
        pool.forget_image(image)
        await pool.caches.save_if_possible()
        pool.handover.release(image.number)
        if inner := image.backing.device.inner:
            await pool.devices.close(inner)
    pool.announce(image)
    logger.info("%s: removed", image.name)
    return given_up
