"""What a mirror needs of the pool's membership: the log on two devices that work, and replacements."""

import logging

import trio

from fusecache.engine.manage import membership
from fusecache.engine.pool import Pool
from fusecache.errors import FusecacheError
from fusecache.store.cache import Cache
from fusecache.store.store import Store
from fusecache.store.superblock import Superblock

logger = logging.getLogger("fusecache")

LOOK_EVERY_SECONDS = 1
RETRY_SECONDS = 30


def _can_move_log(store: Store | None) -> bool:
    if store is None or store.failed or not store.index.paired:
        return False
    return not all(copy.cache.working for copy in store.log.copies)


async def keep_log_mirrored(pool: Pool) -> None:
    """Where two devices are left, the copy of the log on a third that has failed moves to them."""
    while True:
        await trio.sleep(LOOK_EVERY_SECONDS)
        if not _can_move_log(pool.store):
            continue
        try:
            async with pool.changes:
                if pool.store and _can_move_log(pool.store):
                    await membership.resume(pool, pool.store)
        except (FusecacheError, OSError) as error:
            logger.warning("the log stays where it is: %s", error)
            await trio.sleep(RETRY_SECONDS)


def replaced(store: Store, location: str) -> Cache | None:
    """The failed device whose place a new one takes in a mirror: one that has nothing left to give."""
    failed = [
        cache for cache in store.caches.values() if cache.failure and store.index.mirrors and not store.failed
    ]
    spent = [cache for cache in failed if not store.index.bucket_dirty[cache.buckets].any()]
    return min(spent, key=lambda cache: cache.location != location, default=None)


def was_left_behind(store: Store, own: Superblock) -> bool:
    """Whether a device with this superblock has nothing that the mirror lacks, and may join it as empty."""
    pool = store.superblock
    is_behind = own.token == pool.token and own.losses < pool.losses and not pool.member_with(own.this_device)
    return is_behind and store.index.mirrors and not store.index.holdings()["lost_blocks"]
