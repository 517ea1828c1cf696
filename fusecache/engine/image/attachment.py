"""Changes to an image in use: leaving the cache, joining it, and growing."""

import contextlib
import errno
import logging

from fusecache.engine.image.image import Image
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.holding import holding
from fusecache.errors import FusecacheError
from fusecache.store.geometry import BLOCK_BYTES, MAX_BACKING_BYTES
from fusecache.store.index import WORD_BLOCK, WORD_LOST
from fusecache.store.recovery import Progress
from fusecache.units import format_size

logger = logging.getLogger("fusecache")


async def detach(image: Image, *, discard_dirty: bool = False, progress: Progress | None = None) -> Ranges:
    async with image.changes:
        if image.store is None:
            return Ranges()
        image.detaching = True
        image.configure()
        try:
            given_up = await _empty(image, discard_dirty, progress)
            async with holding(image.volume.writers), holding(image.volume.backing_writers):
                await _let_go(image)
        except OSError as error:
            raise FusecacheError(f"cannot detach {image.name}: {error.strerror}", errno.EIO) from error
        finally:
            image.detaching = False
            image.configure()
        logger.info("%s: detached from the cache", image.name)
        return given_up


async def _empty(image: Image, discard_dirty: bool, progress: Progress | None) -> Ranges:
    async with holding(image.volume.writers):
        image.volume.cancel_fills(0, WORD_BLOCK)  # from here on nothing new enters the cache
    given_up = image.damage.lost()
    while image.dirty_bytes:
        given_up.update(await image.drain(discard_dirty=discard_dirty, progress=progress))
    await image.cached.drop()
    return given_up


async def _let_go(image: Image) -> None:
    """Writes stop asking the log first only once it holds no block of this image."""
    store = image.store
    if store is None:
        return
    image.intents.forget()
    image.entry.amend(attached=False, samples={}, modified_ns=None, pins=(), more_pins=())
    await image.caches.save_if_possible()
    if store.failed:
        await image.claim.lower_trust(drained=True)
    image.volume.index = None
    image.claim.refuse_dirty()
    await image.claim.renew()
    image.caches.share_out()


async def attach(image: Image) -> None:
    async with image.changes:
        store = image.caches.store
        if store is None or store.failed:
            cause = "this mount has no cache; add one with `fusecache register --cache`"
            raise FusecacheError(f"cannot attach {image.name}: {'the cache has failed' if store else cause}")
        if image.store is not None:
            return
        async with holding(image.volume.writers):
            # A cache that failed under the image has left its samples behind.
            image.entry.amend(attached=True, samples={}, modified_ns=None)
            await image.caches.save_if_possible()
            # Writes made while detached have no intents, so nothing is filled until they are flushed.
            image.backing.bar_fills()
            image.volume.index = store.index
            image.configure()
            # No dirty data before the log has the evidence that says which device it belongs to.
            await image.samples.flush_and_renew()
            await image.caches.save_if_possible()
        image.caches.share_out()
        logger.info("%s: attached to the cache", image.name)


async def grow(image: Image) -> bool:
    """Follows the backing device if it has grown, and says whether it had."""
    with contextlib.suppress(OSError):
        await image.backing.opened()  # after a takeover, the device is opened in the background
    inner, old = image.backing.device.inner, image.size_bytes
    if inner is None:
        raise FusecacheError(f"{image.location} is not available: {image.backing.absence}", errno.ENODEV)
    try:
        new = await inner.measure()
        if new < old:
            raise FusecacheError(
                f"{image.location} has shrunk from {old} bytes ({format_size(old)}) to {new} bytes "
                f"({format_size(new)}), and an image cannot; give it its old size back",
                errno.ENOSPC,
            )
        if new > MAX_BACKING_BYTES:
            raise FusecacheError(f"{image.location} has outgrown the limit of 4 PiB", errno.EFBIG)
        if new > old:
            await _extend(image, new)
    except OSError as error:
        raise FusecacheError(f"cannot grow {image.name}: {error}; try again", errno.EIO) from error
    return new > old


async def _extend(image: Image, new: int) -> None:
    """A last block that was short is padded with zeros in the cache, so it must leave it first.

    One that was lost has no data there, and stays lost.
    """
    volume, last = image.volume, (image.size_bytes - 1) // BLOCK_BYTES
    async with holding(volume.writers, last, last + 1):
        short = image.size_bytes % BLOCK_BYTES != 0
        if short:
            await image.cleaner.clean_block(last)
        async with holding(volume.backing_writers, last, last + 1):
            if new <= image.size_bytes:
                return
            if short:
                volume.cancel_fills(last, last + 1)
                await image.cached.drop(last, last + 1, WORD_LOST)
            image.modified.move()
            image.entry.amend(size_bytes=new)
            await image.caches.save_if_possible()
            volume.size_bytes = new
    logger.info("%s: grown to %s", image.name, format_size(new))
    image.caches.share_out()
    image.on_resize(image)
