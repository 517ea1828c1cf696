"""Reads that the compiled path could not finish."""

import errno
from typing import TYPE_CHECKING

import numpy as np

from fusecache.devices.core import Op
from fusecache.engine.volume.request import AwaitedRequest, Obstacle, Origin, Request
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_DIRTY, WORD_LOST

if TYPE_CHECKING:
    from fusecache.engine.image.image import Image

ATTEMPTS = 8


async def resume_read(image: "Image", request: Request) -> None:
    attempt, met = request, set[Obstacle]()
    for _ in range(ATTEMPTS):
        if attempt.obstacle == Obstacle.NO_ROOM:
            await _fill(image, attempt)
            break
        if attempt.obstacle == Obstacle.BAD_BLOCK:
            await _drop_bad_blocks(image, attempt, retried=Obstacle.BAD_BLOCK in met)
        elif attempt.backing_error == errno.ENODEV and Obstacle.BAD_BACKING not in met:
            await image.backing.ready()
        else:
            image.backing.complain("a read", attempt.backing_error, request.offset, request.length)
            raise OSError(errno.EIO, image.backing.failure)
        met.add(attempt.obstacle)
        attempt = AwaitedRequest(Op.READ, request.offset, request.length)
        attempt.origin = Origin.WARM if request.origin == Origin.WARM else Origin.PEEK
        image.volume.start(attempt)
        await attempt.wait()
        if not attempt.deferred:
            break
    else:
        raise OSError(errno.EIO, "the cache keeps returning damaged blocks")
    request.buffer, request.start = attempt.buffer, attempt.start


async def _fill(image: "Image", request: Request) -> None:
    """The reader waits for the fill, which keeps a cold read from outrunning reclaim."""
    append, reclaim = request.append, image.pool.reclaim
    try:
        if append is not None and reclaim is not None:
            await reclaim.store_blocks(append)
    finally:
        image.volume.unwatch(request)


async def _drop_bad_blocks(image: "Image", request: Request, retried: bool) -> None:
    """A bad clean block is forgotten. A bad dirty one gets a second try, and then fails the read."""
    store, fetch = image.store, request.fetch
    if store is None or fetch is None:
        return
    failures = fetch.failures()
    await store.room(len(failures))
    fatal = False
    for at, slot, word, code in failures:
        block = request.first + at
        if store.index.slot_of(image.volume.device_id, block) != slot:
            continue
        if not word & WORD_LOST:
            store.note_bad_block(slot, code)
        if not int(store.index.slot_words[slot]) & (WORD_DIRTY | WORD_LOST):
            store.index.drop_slots(np.array([slot], np.uint32))
        elif word & WORD_LOST:
            fatal = True
        elif retried:
            image.damage.note(block, slot)
            fatal = True
    if fatal:
        raise OSError(errno.EIO, f"dirty data near byte {request.first * BLOCK_BYTES} is damaged or lost")
