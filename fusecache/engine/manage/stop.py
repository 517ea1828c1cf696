"""A clean stop: dirty data stays in the cache, and no backing device can hold it up for long."""

import contextlib
import logging
from functools import partial

import trio

from fusecache.engine.image.image import Image
from fusecache.engine.pool import Pool
from fusecache.engine.volume.holding import holding
from fusecache.turns import for_each
from fusecache.units import format_size

logger = logging.getLogger("fusecache")

PATIENCE_SECONDS = 4


async def _stop_image(pool: Pool, image: Image) -> None:
    async with holding(image.volume.writers):
        await pool.upkeep[image].stop()
    with contextlib.suppress(OSError):
        await image.claim.withdraw()


async def stop(pool: Pool, ended: trio.Event) -> None:
    """`ended` is set when the pool's tasks have ended."""
    await pool.caches.save_if_possible()
    pool.tasks.cancel()
    async with trio.open_nursery() as nursery:

        async def lose_patience() -> None:
            await trio.sleep(PATIENCE_SECONDS)
            pool.abandon_backings()
            waiting.cancel()

        nursery.start_soon(lose_patience)
        with trio.CancelScope() as waiting:
            await ended.wait()
            await for_each(list(pool.images.values()), partial(_stop_image, pool))
        nursery.cancel_scope.cancel()
    await ended.wait()
    if pool.store is not None:
        try:
            await pool.store.stop()
        except OSError:
            logger.error("the cache has failed; what was not flushed to it may be lost")
    for image in list(pool.images.values()):
        await image.claim.note_losses()
        if image.dirty_bytes:
            logger.info(
                "%s: keeping %s of dirty data in the cache", image.name, format_size(image.dirty_bytes)
            )
    pool.handover.set_started(False)
