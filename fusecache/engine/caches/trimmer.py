"""Trims buckets between the log's record of their emptiness and their reuse."""

import logging

import trio

from fusecache.store.cache import Cache
from fusecache.store.geometry import data_offset
from fusecache.store.store import Store
from fusecache.turns import Bell

logger = logging.getLogger("fusecache")

PATIENCE_SECONDS = 0.5
MOST_TRIM_BYTES = 64 << 20
SORTED_BUCKETS = 1024
SHARE_AT_ONCE = 32  # one bucket in so many is all that a trim which never ends can withhold


class Trimmer:
    """One trim at a time. It has no time-out, so a device is never given up for a trim that hangs."""

    def __init__(self, store: Store) -> None:
        self._store, self._index = store, store.index
        self._bell, self._idle = Bell(), trio.Event()
        self._idle.set()
        self._is_overdue = False
        self._refusers: set[Cache] = set()
        store.index.on_untrimmed = self._wake

    def _wake(self) -> None:
        if self._is_overdue:
            self._skip_the_rest()
        elif self._idle.is_set():
            self._idle = trio.Event()
            self._bell.ring()

    async def run(self) -> None:
        while True:
            await self._bell.wait()
            while self._index.untrimmed:
                cache, buckets = self._take_run()
                await self._trim(cache, buckets)
                self._index.free(buckets)
                self._is_overdue = False
            self._idle.set()

    async def catch_up(self) -> None:
        """For one who needs the buckets. Those whose trim has not begun after a while go without."""
        if not self._idle.is_set() and not self._is_overdue:
            with trio.move_on_after(PATIENCE_SECONDS):
                await self._idle.wait()
            if not self._idle.is_set():
                self._is_overdue = True
                self._skip_the_rest()

    def _skip_the_rest(self) -> None:
        self._index.free(self._index.untrimmed)
        self._index.untrimmed.clear()

    def _take_run(self) -> tuple[Cache, list[int]]:
        index, waiting = self._index, self._index.untrimmed
        waiting[-SORTED_BUCKETS:] = sorted(waiting[-SORTED_BUCKETS:], reverse=True)
        run = [waiting.pop()]
        cache = self._store.caches[int(index.bucket_cache[run[0]])]
        most = min(index.data_buckets // SHARE_AT_ONCE, MOST_TRIM_BYTES // self._store.bucket_bytes)
        while waiting and waiting[-1] == run[-1] + 1 < cache.buckets.stop and len(run) < most:
            run.append(waiting.pop())
        return cache, run

    async def _trim(self, cache: Cache, buckets: list[int]) -> None:
        """A copy of the log that has failed may still list the buckets' blocks."""
        store, device, size = self._store, cache.device.inner, self._store.bucket_bytes
        if device is None or not cache.working or not all(copy.cache.working for copy in store.log.copies):
            return
        cache.is_trimming = True  # and stays so if this task is cancelled, since the trim may go on
        try:
            await device.trim(
                data_offset(size) + (buckets[0] - cache.buckets.start) * size, len(buckets) * size
            )
        except OSError as error:
            if cache not in self._refusers:
                self._refusers.add(cache)
                logger.warning("%s: a trim failed (%s); no data is lost by that", cache.name, error.strerror)
        cache.is_trimming = False
