"""Writes into the cache that have to wait for something: the throttle, room, or the rest of a block."""

import errno
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fusecache.devices.core import Buffer
from fusecache.engine.direct import write_directly
from fusecache.engine.volume import Request, Route
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES
from fusecache.store.index import WORD_DIRTY, WORD_LOST
from fusecache.store.store import Store
from fusecache.store.transfer import Fetch, Purpose

if TYPE_CHECKING:
    from fusecache.engine.image import Image

WHOLE = 0xFF


@dataclass(slots=True)
class Blocks:
    """A write's data, laid out in whole blocks, with the valid sectors of its first and last."""

    buffer: Buffer
    start: int
    first_sectors: int = WHOLE
    last_sectors: int = WHOLE


async def resume_write(image: "Image", request: Request) -> None:
    volume = image.volume
    if image.read_only:
        raise OSError(errno.EROFS, "the backing device is read-only")
    if (
        volume.index
        and volume.index.in_use() > volume.free_run_percent
        and volume.route(request) == Route.CACHE
    ):
        await image.throttle.pause(request.length)
    await volume.writers.acquire(request.first, request.end_block)
    try:
        blocks, route, store = _lay_out(image, request), volume.route(request), image.store
        if not (route == Route.CACHE and store and await _write_cached(image, store, request, blocks)):
            if route == Route.BYPASS:
                volume.count_bypassed_write(request)
            await write_directly(image, request, blocks, keep=route == Route.THROUGH)
        image.backing.forgive(request.offset, request.length)
    finally:
        volume.wrote()
        volume.writers.release(request.first, request.end_block)


def _lay_out(image: "Image", request: Request) -> Blocks:
    """The sectors of the edge blocks are those that the write covers whole."""
    if request.buffer and not (request.offset | request.length | request.start) % BLOCK_BYTES:
        return Blocks(request.buffer, request.start)
    buffer, head = Buffer((request.end_block - request.first) * BLOCK_BYTES), request.offset % BLOCK_BYTES
    buffer.view()[head : head + request.length] = request.view()
    end = buffer.size if request.offset + request.length == image.size_bytes else head + request.length
    covered = max(0, (1 << end // SECTOR_BYTES) - (1 << -(-head // SECTOR_BYTES)))
    return Blocks(buffer, 0, covered & WHOLE, covered >> (buffer.size // SECTOR_BYTES - 8))


async def _write_cached(image: "Image", store: Store, request: Request, blocks: Blocks) -> bool:
    """False if the cache has no room or fails; some of the blocks may then be dirty already."""
    await image.stake.admit_dirty()
    count, step, reclaim = request.end_block - request.first, store.index.most_blocks, image.pool.reclaim
    first_sectors, last_sectors = blocks.first_sectors, blocks.last_sectors
    if first_sectors != WHOLE:
        first_sectors = await _complete(image, store, request, blocks.buffer, 0, first_sectors)
    if count == 1:
        last_sectors = first_sectors
    elif last_sectors != WHOLE:
        last_sectors = await _complete(image, store, request, blocks.buffer, count - 1, last_sectors)
    for at in range(0, count, step):
        append = image.volume.prepare_write(
            blocks.buffer,
            blocks.start + at * BLOCK_BYTES,
            request.first + at,
            min(step, count - at),
            Purpose.DIRTY_WRITE,
            first_sectors if at == 0 else WHOLE,
            last_sectors if at + step >= count else WHOLE,
        )
        if append is None or reclaim is None or not await reclaim.store_blocks(append) or append.error:
            return False
    return True


async def _complete(
    image: "Image", store: Store, request: Request, buffer: Buffer, at: int, covered: int
) -> int:
    """Adds to a partly written block what the cache has of it. Returns its valid sectors.

    Only a sector that is itself partly written may need the backing device.
    """
    base = (request.first + at) * BLOCK_BYTES
    block = buffer.view()[at * BLOCK_BYTES : (at + 1) * BLOCK_BYTES]
    start, end = max(0, request.offset - base), min(BLOCK_BYTES, request.offset + request.length - base)
    written, valid = bytes(block[start:end]), covered
    slot = store.index.slot_of(image.volume.device, request.first + at)
    word = 0 if slot is None else int(store.index.slot_words[slot])
    if word >> 48 & WHOLE & ~covered:
        fetch = Fetch(store.index, np.array([slot], np.uint32))
        await fetch.wait()
        if not fetch.error:
            block[:] = fetch.buffer.view()
            valid |= word >> 48 & WHOLE
        elif word & (WORD_DIRTY | WORD_LOST):
            raise OSError(
                errno.EIO, "the rest of this block is damaged or lost; only a whole block replaces it"
            )
    for sector in {start // SECTOR_BYTES, (end - 1) // SECTOR_BYTES}:
        if not valid >> sector & 1:
            old = await image.peek(base + sector * SECTOR_BYTES, SECTOR_BYTES)
            block[sector * SECTOR_BYTES : sector * SECTOR_BYTES + len(old)] = old
            valid |= 1 << sector
    block[start:end] = written
    return valid
