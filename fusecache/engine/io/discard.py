"""Discards: ranges that read as zeros from then on, and give their space back where they can."""

import errno
from typing import TYPE_CHECKING

from fusecache.devices.core import Op
from fusecache.engine.io.direct import CacheFailedError, prepare, require_no_loss, require_working, send
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.store import Store

if TYPE_CHECKING:
    from fusecache.engine.image.image import Image

MOST_BYTES_ZEROED_BY_WRITING = 16 << 20
ZERO_STEP_BYTES = 1 << 30


async def discard(image: "Image", offset: int, length: int) -> None:
    """Whole blocks are zeroed on the backing device; the edges are ordinary writes of zeros."""
    if image.read_only:
        raise OSError(errno.EROFS, "the backing device is read-only")
    await image.backing.ready()
    if length > MOST_BYTES_ZEROED_BY_WRITING and not image.backing.zeroes_cheaply:
        raise OSError(errno.EOPNOTSUPP, "the backing device cannot zero a range without writing it")
    end = offset + length
    inner_start = min(offset + -offset % BLOCK_BYTES, end)
    inner_end = max(end if end == image.size_bytes else end - end % BLOCK_BYTES, inner_start)
    for start, stop in ((offset, inner_start), (inner_end, end)):
        if start < stop:
            await image.write_zeros(start, stop - start)
    if inner_start == inner_end:
        return
    first, end_block = inner_start // BLOCK_BYTES, -(-inner_end // BLOCK_BYTES)
    await image.volume.writers.acquire(first, end_block)
    try:
        try:
            await _zero(image, await image.working_store(), inner_start, inner_end)
        except CacheFailedError:
            await _zero(image, await image.working_store(), inner_start, inner_end)
        image.backing.forgive(inner_start, inner_end - inner_start)
    finally:
        image.volume.wrote()
        image.volume.writers.release(first, end_block)


async def _zero(image: "Image", store: Store | None, start: int, end: int) -> None:
    """A range may span terabytes, so it takes no intents: its clean blocks are dropped durably beforehand,
    and no fill gets in until the device has been flushed.
    """
    volume, first, end_block = image.volume, start // BLOCK_BYTES, -(-end // BLOCK_BYTES)
    if store is None:
        await _send_zeros(image, start, end, flush=False)
        return
    await volume.backing_writers.acquire(first, end_block)
    try:
        volume.cancel_fills(first, end_block)
        spared = await image.drop_clean(start, end - start)
        await prepare(image, store, first, end_block, position=store.tail.head)
        try:
            await _send_zeros(image, start, end, flush=True)
        except BaseException:
            image.backing.spoilings += 1
            image.backing.bar_fills()
            raise
        if spared:
            await store.visit(volume.device_id, first, end_block, store.index.drop_slots)
            require_working(store)
    finally:
        volume.backing_writers.release(first, end_block)


async def _send_zeros(image: "Image", start: int, end: int, flush: bool) -> None:
    losses = image.backing.device.all_losses()
    for at in range(start, end, ZERO_STEP_BYTES):
        length = min(ZERO_STEP_BYTES, end - at)
        await send(image, Op.ZERO, at, length, None, flush=flush and at + length == end)
    require_no_loss(image, losses)
