"""Writes that have to wait for something: the throttle, room, another write, or the backing device."""

import errno

from fusecache.devices.core import Buffer, Op
from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.cached import Cached
from fusecache.engine.backing.claim import ClaimKeeper
from fusecache.engine.backing.modified import Modified
from fusecache.engine.backing.samples import Samples
from fusecache.engine.io.direct import Direct
from fusecache.engine.io.reads import Reads
from fusecache.engine.io.running import run
from fusecache.engine.volume.request import AwaitedRequest, Origin, Request
from fusecache.engine.volume.router import Route
from fusecache.engine.writeback.throttle import Throttle
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES, WHOLE
from fusecache.store.store import Store
from fusecache.store.transfer import Purpose


class Writes:
    def __init__(
        self,
        cached: Cached,
        backing: Backing,
        samples: Samples,
        claim: ClaimKeeper,
        modified: Modified,
        throttle: Throttle,
        direct: Direct,
        reads: Reads,
    ) -> None:
        self._cached, self._backing, self._samples, self._claim = cached, backing, samples, claim
        self._throttle, self._direct, self._reads, self._volume = throttle, direct, reads, cached.volume
        self._modified = modified

    async def write_zeros(self, offset: int, length: int) -> None:
        """A short write of the engine's own, which is not counted."""
        await run(
            self._volume, AwaitedRequest(Op.WRITE, offset, length, Buffer(length)), Origin.WARM, self.resume
        )

    async def resume(self, request: Request) -> None:
        volume = self._volume
        if self._backing.read_only:
            raise OSError(errno.EROFS, "the backing device is read-only")
        if self._cached.is_crowded and volume.route(request) == Route.CACHE:
            await self._throttle.pause(request.length)
        await volume.writers.acquire(request.first, request.end_block)
        needs_commit = True
        try:
            await self._modified.admit_changes()
            route, store = volume.route(request), self._cached.store
            # A crash drops the clean blocks under a direct write by its intent, so its fsync needs no commit.
            needs_commit = route == Route.CACHE or self.may_replace_only_copy()
            if not (route == Route.CACHE and store and await self._write_cached(store, request)):
                if route == Route.BYPASS:
                    volume.count_bypassed_write(request)
                await self._direct.write(request, keep=route == Route.THROUGH)
            self._backing.forgive(request.offset, request.length)
        finally:
            volume.wrote(needs_commit)
            volume.writers.release(request.first, request.end_block)

    def may_replace_only_copy(self) -> bool:
        return not self._claim.says_clean or self._cached.count("lost_blocks") > 0

    async def _write_cached(self, store: Store, request: Request) -> bool:
        """False if the cache has no room or fails; some of the blocks may then be dirty already."""
        if not (await self._can_be_recognised() and await self._claim.admit_dirty()):
            return False
        patch = self._volume.patch(*await self._in_whole_sectors(request), store.index)
        await patch.wait()
        if patch.error:
            raise OSError(
                errno.EIO, "the rest of this block is damaged or lost; only a whole block replaces it"
            )
        count, step = patch.count, store.index.most_blocks
        for at in range(0, count, step):
            append = self._volume.prepare_write(
                patch.buffer,
                patch.start + at * BLOCK_BYTES,
                request.first + at,
                min(step, count - at),
                Purpose.DIRTY_WRITE,
                patch.first_sectors if at == 0 else WHOLE,
                patch.last_sectors if at + step >= count else WHOLE,
            )
            if append is None or not await self._cached.caches.store_blocks(append) or append.error:
                return False
        return True

    async def _can_be_recognised(self) -> bool:
        """Dirty data needs evidence of whose it is, and a fault may have kept that from being taken."""
        if self._samples.lacking:
            await self._samples.flush_and_renew()
            await self._cached.caches.save_if_possible()
            return not self._samples.lacking
        return True

    async def _in_whole_sectors(self, request: Request) -> tuple[int, int, Buffer, int]:
        """Offset, length, buffer and start. Only a partly written sector may need the backing device."""
        offset, end = request.offset, request.offset + request.length
        head, tail = offset % SECTOR_BYTES, min(-end % SECTOR_BYTES, self._volume.size_bytes - end)
        if request.buffer and not head and not tail:
            return offset, request.length, request.buffer, request.start
        before = await self._reads.peek(offset - head, head)
        after = await self._reads.peek(end, tail)
        whole = Buffer.copy_of(b"".join((before, request.view(), after)))
        return offset - head, whole.size, whole, 0
