"""Writes that go to the backing device, while the cache may hold older copies.

A dirty block is dropped only after what replaces it has been flushed: else a crash could lose both.
"""

import errno
from typing import TYPE_CHECKING

from fusecache.devices.core import Buffer, Op
from fusecache.engine.volume.request import Request
from fusecache.engine.writeback.cleaner import Cleaner, CleaningError
from fusecache.store.geometry import BLOCK_BYTES, WHOLE
from fusecache.store.index import WORD_DIRTY, WORD_LOST
from fusecache.store.patch import Patch
from fusecache.store.store import Store
from fusecache.store.transfer import Purpose

if TYPE_CHECKING:
    from fusecache.engine.image.image import Image

ONLY_COPY = WORD_DIRTY | WORD_LOST


class CacheFailedError(OSError):
    """The cache has failed, so the write has to be made without it."""


def require_working(store: Store) -> None:
    """A failed cache records nothing: the next start would find the dirty blocks that were dropped since."""
    if store.failed:
        raise CacheFailedError(errno.EIO, "the cache has failed")


def require_no_loss(image: "Image", losses: int) -> None:
    """Must follow a request's last wait: its success makes up for earlier losses, but not for its own."""
    if image.backing.device.all_losses() != losses:
        raise OSError(errno.EIO, "the backing device may have dropped this write")


async def write_directly(image: "Image", request: Request, keep: bool) -> None:
    """The caller holds the range among the image's writers. `keep` caches the data as clean."""
    await image.backing.ready()
    blocks = image.volume.patch(
        request.offset, request.length, request.buffer or Buffer(0), request.start, None
    )
    try:
        await _write(image, await image.working_store(), request, blocks, keep)
    except CacheFailedError:
        await _write(image, await image.working_store(), request, blocks, keep)


async def _write(image: "Image", store: Store | None, request: Request, blocks: Patch, keep: bool) -> None:
    volume, first, end = image.volume, request.first, request.end_block
    start = blocks.start + request.offset % BLOCK_BYTES
    if store is None:
        await volume.backing_writers.acquire(first, end)  # a refused discard may still be under way there
        try:
            return await send(image, Op.WRITE, request.offset, request.length, blocks.buffer, start)
        finally:
            volume.backing_writers.release(first, end)
    await _bring_edge_home(image, store, first, blocks.first_sectors)
    await _bring_edge_home(image, store, end - 1, blocks.last_sectors)
    await volume.backing_writers.acquire(first, end)
    replaces_dirty = any(store.index.flagged(volume.device_id, [(first, end)], ONLY_COPY)[1])
    try:
        await prepare(image, store, first, end, version=await image.intents.mark(store, first, end))
        losses = image.backing.device.all_losses()
        try:
            await send(
                image, Op.WRITE, request.offset, request.length, blocks.buffer, start, flush=replaces_dirty
            )
            if not (keep and await _cache_as_clean(image, request, blocks)):
                await store.visit(volume.device_id, first, end, store.index.drop_slots)
            if not replaces_dirty:
                require_no_loss(image, losses)
        except BaseException:
            # Nobody knows what the device holds there now.
            image.backing.spoilings += replaces_dirty
            image.backing.stale.append((request.offset, request.length))
            await image.drop_clean(request.offset, request.length)
            raise
        if replaces_dirty:
            require_working(store)
    finally:
        volume.backing_writers.release(first, end)


async def _cache_as_clean(image: "Image", request: Request, blocks: Patch) -> bool:
    count, edges = request.end_block - request.first, (blocks.first_sectors, blocks.last_sectors)
    append = image.volume.prepare_write(
        blocks.buffer, blocks.start, request.first, count, Purpose.CLEAN_WRITE, *edges
    )
    reclaim = image.pool.reclaim
    return append is not None and reclaim is not None and await reclaim.store_blocks(append)


async def prepare(
    image: "Image", store: Store, first: int, end: int, version: int = 0, position: int = 0
) -> None:
    await image.before_backing_write(store, [(first, end)], version=version, position=position)
    require_working(store)


async def _bring_edge_home(image: "Image", store: Store, block: int, covered: int) -> None:
    """What a write leaves of a dirty block must reach the device before the block is dropped."""
    slot = None if covered == WHOLE else store.index.slot_of(image.volume.device_id, block)
    word = 0 if slot is None else int(store.index.slot_words[slot])
    if not word & ONLY_COPY or not word >> 48 & WHOLE & ~covered:
        return
    if word & WORD_LOST:
        raise OSError(errno.EIO, "the rest of this block is lost; only a whole block replaces it")
    cleaner = Cleaner(image)
    try:
        await cleaner.write(block, 1)
        await cleaner.settle()
    except CleaningError as error:
        raise OSError(errno.EIO, str(error)) from error


async def send(
    image: "Image",
    op: Op,
    offset: int,
    length: int,
    buffer: Buffer | None,
    start: int = 0,
    flush: bool = False,
) -> None:
    backing = image.backing
    losses = backing.device.all_losses()
    try:
        await backing.device.begin(op, offset, length, buffer, start).result()
    except OSError as error:
        backing.complain("a write" if op == Op.WRITE else "a discard", error.errno, offset, length)
        raise
    if flush:
        await backing.flush()
    require_no_loss(image, losses)
    if not flush:
        backing.expose(offset, length)
