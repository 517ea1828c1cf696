"""A clean stop: dirty data stays in the cache, and each image gets a verdict."""

import contextlib
import logging
from functools import partial

import trio

from fusecache.engine.caches.assembly import dirty_ranges_on
from fusecache.engine.image.image import Image
from fusecache.engine.pool import Outcome, Pool
from fusecache.engine.volume.holding import holding
from fusecache.store import lifecycle
from fusecache.turns import for_each
from fusecache.units import format_size

logger = logging.getLogger("fusecache")

PATIENCE_SECONDS = 4


async def stop(pool: Pool, ended: trio.Event) -> None:
    """`ended` is set when the pool's tasks have ended."""
    for image in pool.images.values():
        image.backing.stop_waiting()
    await pool.caches.save_if_possible()
    await for_each(list(pool.images.values()), partial(_flush_patiently, pool))
    pool.tasks.cancel()
    images = list(pool.images.values())
    for image in images:
        if pool.handover.hands_back and image.store:
            image.entry.amend(seal="")
    async with trio.open_nursery() as nursery:

        async def lose_patience() -> None:
            await trio.sleep(PATIENCE_SECONDS)
            pool.abandon_backings()
            waiting.cancel()

        nursery.start_soon(lose_patience)
        with trio.CancelScope() as waiting:
            await ended.wait()
            await for_each(images, partial(_leave_evidence, pool))
        nursery.cancel_scope.cancel()
    await ended.wait()
    for image in images:
        image.modified.settle()
    if pool.store is not None:
        with contextlib.suppress(OSError):
            await lifecycle.stop(pool.store)
    await for_each(images, _leave_claim)
    pool.outcomes = _outcomes(pool)
    pool.handover.set_started(False)


async def _flush(image: Image) -> None:
    await image.backing.opened()  # after a takeover, the device is opened in the background
    await image.backing.flush()


async def _flush_patiently(pool: Pool, image: Image) -> None:
    """Acknowledged writes depend on this, so only a stop in a hurry gives up before the device's time-out."""
    if not image.backing.unflushed():
        return

    async def lose_patience() -> None:
        await pool.hurry.wait()
        await trio.sleep(PATIENCE_SECONDS)
        image.backing.device.abandon()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(lose_patience)
        with contextlib.suppress(OSError):
            await _flush(image)
        nursery.cancel_scope.cancel()


async def _leave_evidence(pool: Pool, image: Image) -> None:
    """What lets the next start recognise the device, and stay warm."""
    with contextlib.suppress(OSError):
        async with holding(image.volume.writers):
            if device := image.backing.device.inner:
                await _flush(image)
                await image.intents.clear(linger_seconds=0)
                if await image.fallback.working_store():
                    await image.samples.renew()
                    # A write that timed out may yet land, and would then look like somebody else's.
                    if not image.backing.device.overdue:
                        image.entry.amend(modified_ns=await device.modified_ns())
                        if pool.handover.hands_back:
                            image.entry.amend(seal=await pool.host.seal(device))
                elif not image.record.attached:
                    image.entry.amend(modified_ns=await device.modified_ns())


async def _leave_claim(image: Image) -> None:
    """A cache that fails this late has recorded no hand-back, so the claim must speak against it."""
    with contextlib.suppress(OSError):
        if not image.dirty_bytes:
            await image.fallback.working_store()
        await image.claim.withdraw()
    await image.claim.renew()


def _outcomes(pool: Pool) -> dict[str, Outcome]:
    outcomes = {
        name: Outcome(image.dirty_bytes, image.backing.unflushed()) for name, image in pool.images.items()
    }
    if store := pool.store:
        for cache in pool.caches:
            for name, ranges in dirty_ranges_on(store, cache).items() if cache.failure else ():
                if name in outcomes and outcomes[name].dirty_bytes:
                    outcomes[name].at_risk.update(ranges)
    for name, outcome in outcomes.items():
        if outcome.dirty_bytes:
            logger.info("%s: keeping %s of dirty data in the cache", name, format_size(outcome.dirty_bytes))
    return outcomes
