"""Discards: ranges that read as zeros from then on, and give their space back unless they are to keep it.

While a discard is unanswered, the kernel holds back the image's writes and all requests of its loop device.
So one that meets a silent device is refused. What it has sent by then may still land, as after any failed
write, but never on newer data; and it sends nothing more.
"""

import contextlib
import errno
import logging
from dataclasses import dataclass, field
from itertools import pairwise

import trio

from fusecache.devices.core import Buffer, Op
from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.cached import Cached, blocks_of
from fusecache.engine.backing.entry import Entry
from fusecache.engine.backing.modified import Modified
from fusecache.engine.io.direct import CacheFailedError, Direct, require_working
from fusecache.engine.io.fallback import Fallback
from fusecache.engine.io.writes import Writes
from fusecache.engine.volume.request import Request
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_BLOCK
from fusecache.store.store import Store

logger = logging.getLogger("fusecache")

MOST_BYTES_ZEROED_BY_WRITING = 16 << 20
MOST_BYTES_KEPT = 1 << 30  # the largest journal that mkfs.ext4 makes by itself
# The shortest and the longest step. Between them, a step is as long as the device does in LOOK_SECONDS.
HOLE_STEP_BYTES, WRITE_STEP_BYTES = (32 << 20, 1 << 30), (1 << 20, 16 << 20)
LOOK_SECONDS = 0.25
# The far end of the range that detaching, stopping and their like take among an image's writers.
LAST_BLOCK = (WORD_BLOCK - 1, WORD_BLOCK)


@dataclass
class _Discard:
    """Of whole blocks."""

    request: Request
    start: int
    end: int
    held: tuple[int, int] | None = None  # among the image's writers
    bars_writeback: bool = False
    is_refused: bool = False
    watching: trio.CancelScope = field(default_factory=trio.CancelScope)

    @property
    def blocks(self) -> tuple[int, int]:
        return blocks_of(self.start, self.end - self.start)

    @property
    def keeps_space(self) -> bool:
        return self.request.buffer is not None

    def require_wanted(self) -> None:
        if self.is_refused:
            raise OSError(errno.ETIMEDOUT, "the discard has been refused")


class Discards:
    def __init__(
        self,
        entry: Entry,
        cached: Cached,
        backing: Backing,
        modified: Modified,
        fallback: Fallback,
        direct: Direct,
        writes: Writes,
    ) -> None:
        self._entry, self._cached, self._backing, self._fallback = entry, cached, backing, fallback
        self._modified, self._direct, self._writes, self._volume = modified, direct, writes, cached.volume
        # With a silent device; None where nobody waits behind a discard.
        self.patience_seconds: float | None = None
        self._overdue = 0  # those that were refused, and still wait for the device

    async def resume(self, request: Request) -> None:
        """Whole blocks are zeroed on the backing device; the edges are ordinary writes of zeros.

        A request that comes with a buffer is to keep its space, so all its zeros are written.
        """
        if self._backing.read_only:
            raise OSError(errno.EROFS, "the backing device is read-only")
        if self._overdue:
            raise OSError(errno.ETIMEDOUT, "the device has yet to answer an earlier discard")
        offset, end = request.offset, request.offset + request.length
        inner_start = min(offset + -offset % BLOCK_BYTES, end)
        inner_end = max(end if end == self._volume.size_bytes else end - end % BLOCK_BYTES, inner_start)
        # Between the halves of a whole image, samples can move from the one to the other.
        half = inner_start + (inner_end - inner_start) // (2 * BLOCK_BYTES) * BLOCK_BYTES
        is_most = 2 * (inner_end - inner_start) > self._volume.size_bytes and half > inner_start
        for start, stop in pairwise((inner_start, half, inner_end) if is_most else (inner_start, inner_end)):
            await self._run(job := _Discard(request, start, stop))
        # These come last, since they cannot be refused halfway: they might land on a later write.
        for start, stop in ((offset, inner_start), (job.end, end)):
            if start < stop:
                await self._writes.write_zeros(start, stop - start)

    async def _run(self, job: _Discard) -> None:
        patience, failure = self.patience_seconds, None
        if patience is None:
            await self._work(job)
            return
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch, job, patience)
            try:
                await self._probe(job)
                await self._work(job)
            except OSError as error:  # which the nursery would wrap in a group
                failure = error
            finally:
                job.watching.cancel()
                self._overdue -= job.is_refused
        if failure:
            raise failure

    async def _watch(self, job: _Discard, patience_seconds: float) -> None:
        """Counts its looks and not the time, so that a server that was stopped does not blame the device."""
        device, silent_looks = self._backing.device, 0
        with job.watching:
            while silent_looks * LOOK_SECONDS < patience_seconds:
                writes = device.writes_ended
                await trio.sleep(LOOK_SECONDS)
                silent_looks = silent_looks + 1 if device.writes_ended == writes else 0
            if not job.watching.cancel_called:
                self._refuse(job)

    def _refuse(self, job: _Discard) -> None:
        writers = self._volume.writers
        job.is_refused = True
        self._overdue += 1
        # Later writes may enter the cache, as none can reach the device there before our zeros have.
        if job.held and job.bars_writeback and writers.try_acquire(*LAST_BLOCK):
            writers.release(*job.held)
            job.held = LAST_BLOCK
        logger.warning("%s: refusing discards until %s answers", self._entry.name, self._entry.location)
        job.request.finish(errno.EIO)

    async def _probe(self, job: _Discard) -> None:
        """A device that hangs already must not cost the range its clean blocks."""
        backing = self._backing
        await backing.ready()
        # Zeros may mend a sector that cannot be read, so only a device that has been given up is spared them.
        with contextlib.suppress(OSError):
            await backing.device.read(job.request.first * BLOCK_BYTES, 1)
        if backing.device.overdue:
            raise OSError(errno.ETIMEDOUT, "the backing device does not answer")
        job.require_wanted()

    async def _work(self, job: _Discard) -> None:
        await self._backing.ready()
        if job.request.length > MOST_BYTES_ZEROED_BY_WRITING and not self._backing.zeroes_cheaply:
            raise OSError(errno.EOPNOTSUPP, "the backing device cannot zero a range without writing it")
        if job.request.length > MOST_BYTES_KEPT and job.keeps_space:
            raise OSError(errno.EOPNOTSUPP, "the caller can write that many zeros without holding up others")
        if job.start == job.end:
            return
        await self._volume.writers.acquire(*job.blocks)
        job.held = job.blocks
        try:
            if job.end != self._volume.size_bytes:  # the image may have grown, and its short last block too
                job.end -= job.end % BLOCK_BYTES
            if job.start == job.end:
                return
            await self._modified.admit_changes()
            try:
                await self._zero(job, await self._fallback.working_store())
            except CacheFailedError:
                await self._zero(job, await self._fallback.working_store())
            self._backing.forgive(job.start, job.end - job.start)
        finally:
            self._volume.wrote(needs_commit=True)
            self._volume.writers.release(*job.held)

    async def _zero(self, job: _Discard, store: Store | None) -> None:
        """A range may span terabytes, so it takes no intents: its clean blocks are dropped durably
        beforehand, and no fill gets in until the device has been flushed.
        """
        volume = self._volume
        if store is None:
            await self._send_zeros(job, flush=False)
            return
        await volume.backing_writers.acquire(*job.blocks)
        job.bars_writeback = True
        try:
            job.require_wanted()
            volume.cancel_fills(*job.blocks)
            spared = await self._cached.drop_clean(job.start, job.end - job.start)
            await self._direct.prepare(store, *job.blocks, position=store.tail.head)
            try:
                await self._send_zeros(job, flush=True)
            except BaseException:
                self._direct.spoil(*job.blocks)
                self._backing.bar_fills()
                raise
            job.watching.cancel()  # a refusal from here on would let in writes that are then dropped
            if spared:
                await self._cached.drop(*job.blocks)
                require_working(store)
        finally:
            job.bars_writeback = False
            volume.backing_writers.release(*job.blocks)

    async def _send_zeros(self, job: _Discard, flush: bool) -> None:
        """Goes in steps, by which a slow device differs from a silent one."""
        at, end = job.start, job.end
        losses = self._backing.device.all_losses()
        shortest, longest = WRITE_STEP_BYTES if job.keeps_space else HOLE_STEP_BYTES
        op, zeros = (Op.WRITE, Buffer(min(longest, end - at))) if job.keeps_space else (Op.ZERO, None)
        step = shortest
        while at < end:
            job.require_wanted()
            length, began = min(step, end - at), trio.current_time()
            await self._direct.send(op, at, length, zeros, flush=flush and at + length == end)
            was_quick = trio.current_time() - began < LOOK_SECONDS
            at, step = at + length, min(2 * step, longest) if was_quick else max(step // 2, shortest)
        job.require_wanted()
        self._direct.require_no_loss(losses)
