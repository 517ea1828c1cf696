"""Writes that go to the backing device, while the cache may hold older copies.

A dirty block is dropped only after what replaces it has been flushed: else a crash could lose both.
"""

import errno

from fusecache.devices.core import Buffer, Op
from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.barrier import Barrier
from fusecache.engine.backing.cached import ONLY_COPY, Cached
from fusecache.engine.backing.intents import Intents
from fusecache.engine.io.fallback import Fallback
from fusecache.engine.volume.request import Request
from fusecache.engine.writeback.cleaner import Cleaner, CleaningError
from fusecache.store.geometry import BLOCK_BYTES, WHOLE
from fusecache.store.index import WORD_LOST
from fusecache.store.patch import Patch
from fusecache.store.store import Store
from fusecache.store.transfer import Purpose
from fusecache.store.words import sectors_of


class CacheFailedError(OSError):
    """The cache has failed, so the write has to be made without it."""


def require_working(store: Store) -> None:
    """A failed cache records nothing: the next start would find the dirty blocks that were dropped since."""
    if store.failed:
        raise CacheFailedError(errno.EIO, "the cache has failed")


class Direct:
    def __init__(
        self,
        cached: Cached,
        backing: Backing,
        intents: Intents,
        barrier: Barrier,
        cleaner: Cleaner,
        fallback: Fallback,
    ) -> None:
        self._cached, self._backing, self._intents, self._barrier = cached, backing, intents, barrier
        self._cleaner, self._fallback, self._volume = cleaner, fallback, cached.volume
        self.spoil = cleaner.spoil

    def require_no_loss(self, losses: int) -> None:
        """Must follow a request's last wait: its success makes up for earlier losses, but not for its own."""
        if self._backing.device.all_losses() != losses:
            raise OSError(errno.EIO, "the backing device may have dropped this write")

    async def write(self, request: Request, keep: bool) -> None:
        """The caller holds the range among the image's writers. `keep` caches the data as clean."""
        await self._backing.ready()
        blocks = self._volume.patch(
            request.offset, request.length, request.buffer or Buffer(0), request.start, None
        )
        try:
            await self._write(await self._fallback.working_store(), request, blocks, keep)
        except OSError as error:
            if not (isinstance(error, CacheFailedError) or await self._backing.has_returned(error.errno)):
                raise
            await self._write(await self._fallback.working_store(), request, blocks, keep)

    async def _write(self, store: Store | None, request: Request, blocks: Patch, keep: bool) -> None:
        volume, first, end = self._volume, request.first, request.end_block
        start = blocks.start + request.offset % BLOCK_BYTES
        if store is None:
            await volume.backing_writers.acquire(first, end)  # a refused discard may still be under way there
            try:
                return await self.send(Op.WRITE, request.offset, request.length, blocks.buffer, start)
            finally:
                volume.backing_writers.release(first, end)
        await self._bring_edge_home(store, first, blocks.first_sectors)
        await self._bring_edge_home(store, end - 1, blocks.last_sectors)
        await volume.backing_writers.acquire(first, end)
        replaces_dirty = any(store.index.flagged(volume.device_id, [(first, end)], ONLY_COPY)[1])
        try:
            await self.prepare(store, first, end, version=await self._intents.mark(store, first, end))
            losses = self._backing.device.all_losses()
            try:
                await self.send(
                    Op.WRITE, request.offset, request.length, blocks.buffer, start, flush=replaces_dirty
                )
                if not (keep and await self._cache_as_clean(request, blocks)):
                    await self._cached.drop(first, end)
                if not replaces_dirty:
                    self.require_no_loss(losses)
            except BaseException:
                # Nobody knows what the device holds there now.
                self.spoil(first, end)
                self._backing.stale.add(request.offset, request.length)
                await self._cached.drop_clean(request.offset, request.length)
                raise
            if replaces_dirty:
                require_working(store)
        finally:
            volume.backing_writers.release(first, end)

    async def _cache_as_clean(self, request: Request, blocks: Patch) -> bool:
        count, edges = request.end_block - request.first, (blocks.first_sectors, blocks.last_sectors)
        append = self._volume.prepare_write(
            blocks.buffer, blocks.start, request.first, count, Purpose.CLEAN_WRITE, *edges
        )
        return await self._cached.caches.store_blocks(append)

    async def prepare(self, store: Store, first: int, end: int, version: int = 0, position: int = 0) -> None:
        await self._barrier.before_write(store, [(first, end)], version=version, position=position)
        require_working(store)

    async def _bring_edge_home(self, store: Store, block: int, covered: int) -> None:
        """What a write leaves of a dirty block must reach the device before the block is dropped."""
        slot = None if covered == WHOLE else store.index.slot_of(self._volume.device_id, block)
        word = 0 if slot is None else int(store.index.slot_words[slot])
        if not word & ONLY_COPY or not sectors_of(word) & ~covered:
            return
        if word & WORD_LOST:
            raise OSError(errno.EIO, "the rest of this block is lost; only a whole block replaces it")
        try:
            await self._cleaner.clean_block(block)
        except CleaningError as error:
            raise OSError(errno.EIO, str(error)) from error

    async def send(
        self,
        op: Op,
        offset: int,
        length: int,
        buffer: Buffer | None,
        start: int = 0,
        flush: bool = False,
    ) -> None:
        backing = self._backing
        losses = backing.device.all_losses()
        try:
            await backing.device.begin(op, offset, length, buffer, start).result()
        except OSError as error:
            backing.complain("a write" if op == Op.WRITE else "a discard", error.errno, offset, length)
            raise
        if flush:
            await backing.flush()
        self.require_no_loss(losses)
        if not flush:
            backing.expose(offset, length)
