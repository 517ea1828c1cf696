"""Holds a range of a lock for the length of a block of code."""

import contextlib
from collections.abc import AsyncIterator

from fusecache.engine.volume.rangelock import RangeLock
from fusecache.store.index import WORD_BLOCK


@contextlib.asynccontextmanager
async def holding(lock: RangeLock, first: int = 0, end: int = WORD_BLOCK) -> AsyncIterator[None]:
    await lock.acquire(first, end)
    try:
        yield
    finally:
        lock.release(first, end)
