"""Reads that the compiled path could not finish."""

import errno

import numpy as np

from fusecache.devices.core import Op
from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.cached import ONLY_COPY, Cached
from fusecache.engine.backing.damage import Damage
from fusecache.engine.io.running import run
from fusecache.engine.volume.request import AwaitedRequest, Obstacle, Origin, Request
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_LOST

ATTEMPTS = 8


class Reads:
    def __init__(self, cached: Cached, backing: Backing, damage: Damage) -> None:
        self._cached, self._backing, self._damage, self._volume = cached, backing, damage, cached.volume

    async def peek(self, offset: int, length: int) -> memoryview:
        """A short read of the engine's own, which is not counted and fills nothing."""
        request = AwaitedRequest(Op.READ, offset, length)
        return (await run(self._volume, request, Origin.PEEK, self.resume)).view()

    async def resume(self, request: Request) -> None:
        attempt, met = request, set[Obstacle]()
        for _ in range(ATTEMPTS):
            if attempt.obstacle == Obstacle.NO_ROOM:
                await self._fill(attempt)
                break
            if attempt.obstacle == Obstacle.BAD_BLOCK:
                await self._drop_bad_blocks(attempt, retried=Obstacle.BAD_BLOCK in met)
            elif Obstacle.BAD_BACKING in met or not await self._backing.has_returned(attempt.backing_error):
                self._backing.complain("a read", attempt.backing_error, request.offset, request.length)
                raise OSError(errno.EIO, self._backing.failure)
            met.add(attempt.obstacle)
            attempt = AwaitedRequest(Op.READ, request.offset, request.length)
            attempt.origin = Origin.WARM if request.origin == Origin.WARM else Origin.PEEK
            self._volume.start(attempt)
            await attempt.wait()
            if not attempt.deferred:
                break
        else:
            raise OSError(errno.EIO, "the cache keeps returning damaged blocks")
        request.buffer, request.start = attempt.buffer, attempt.start

    async def _fill(self, request: Request) -> None:
        """The reader waits for the fill, which keeps a cold read from outrunning reclaim."""
        try:
            await self._cached.caches.store_blocks(request.append)
        finally:
            self._volume.unwatch(request)

    async def _drop_bad_blocks(self, request: Request, retried: bool) -> None:
        """A bad clean block is forgotten. A bad dirty one gets a second try, and then fails the read."""
        store, fetch = self._cached.store, request.fetch
        if store is None or fetch is None:
            return
        failures = fetch.failures()
        await store.room(len(failures))
        fatal = False
        for at, slot, word, code in failures:
            block = request.first + at
            if store.index.slot_of(self._volume.device_id, block) != slot:
                continue
            if not word & WORD_LOST:
                store.note_bad_block(slot, code)
            if not int(store.index.slot_words[slot]) & ONLY_COPY:
                store.index.drop_slots(np.array([slot], np.uint32))
            elif word & WORD_LOST:
                fatal = True
            elif retried:
                self._damage.note(block, slot)
                fatal = True
        if fatal:
            raise OSError(errno.EIO, f"dirty data near byte {request.first * BLOCK_BYTES} is damaged or lost")
