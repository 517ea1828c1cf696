"""Writes that have to wait for something: the throttle, room, another write, or the backing device."""

import errno
from typing import TYPE_CHECKING

from fusecache.devices.core import Buffer
from fusecache.engine.io.direct import write_directly
from fusecache.engine.volume.request import Request
from fusecache.engine.volume.router import Route
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES, WHOLE
from fusecache.store.store import Store
from fusecache.store.transfer import Purpose

if TYPE_CHECKING:
    from fusecache.engine.image.image import Image


async def resume_write(image: "Image", request: Request) -> None:
    volume, index = image.volume, image.volume.index
    if image.read_only:
        raise OSError(errno.EROFS, "the backing device is read-only")
    if index and index.in_use() > volume.free_run_percent and volume.route(request) == Route.CACHE:
        await image.throttle.pause(request.length)
    await volume.writers.acquire(request.first, request.end_block)
    try:
        route, store = volume.route(request), image.store
        if not (route == Route.CACHE and store and await _write_cached(image, store, request)):
            if route == Route.BYPASS:
                volume.count_bypassed_write(request)
            await write_directly(image, request, keep=route == Route.THROUGH)
        image.backing.forgive(request.offset, request.length)
    finally:
        volume.wrote()
        volume.writers.release(request.first, request.end_block)


async def _write_cached(image: "Image", store: Store, request: Request) -> bool:
    """False if the cache has no room or fails; some of the blocks may then be dirty already."""
    if not image.claim.admits_dirty and not await _can_be_recognised(image):
        return False
    await image.claim.admit_dirty()
    patch = image.volume.patch(*await _in_whole_sectors(image, request), store.index)
    await patch.wait()
    if patch.error:
        raise OSError(errno.EIO, "the rest of this block is damaged or lost; only a whole block replaces it")
    count, step, reclaim = patch.count, store.index.most_blocks, image.pool.reclaim
    for at in range(0, count, step):
        append = image.volume.prepare_write(
            patch.buffer,
            patch.start + at * BLOCK_BYTES,
            request.first + at,
            min(step, count - at),
            Purpose.DIRTY_WRITE,
            patch.first_sectors if at == 0 else WHOLE,
            patch.last_sectors if at + step >= count else WHOLE,
        )
        if append is None or reclaim is None or not await reclaim.store_blocks(append) or append.error:
            return False
    return True


async def _can_be_recognised(image: "Image") -> bool:
    """Dirty data needs evidence of whose it is, and a fault may have kept that from being taken."""
    if image.samples.lacking and not image.dirty_bytes:
        await image.upkeep.flush_and_sample()
        await image.pool.save_if_possible()
        return not image.samples.lacking
    return True


async def _in_whole_sectors(image: "Image", request: Request) -> tuple[int, int, Buffer, int]:
    """Offset, length, buffer and start. Only a partly written sector may need the backing device."""
    offset, end = request.offset, request.offset + request.length
    head, tail = offset % SECTOR_BYTES, min(-end % SECTOR_BYTES, image.size_bytes - end)
    if request.buffer and not head and not tail:
        return offset, request.length, request.buffer, request.start
    before = await image.peek(offset - head, head)
    after = await image.peek(end, tail)
    whole = Buffer.copy_of(b"".join((before, request.view(), after)))
    return offset - head, whole.size, whole, 0
