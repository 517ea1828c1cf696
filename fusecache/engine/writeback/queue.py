"""Keeps a backing device busy with writeback, without making its readers wait, and measures it."""

import errno
import math
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass

import trio

from fusecache.engine.backing.cached import Cached
from fusecache.engine.ranges import Ranges
from fusecache.engine.writeback.batches import Batch, Run
from fusecache.engine.writeback.cleaner import DEVICE_GONE, Cleaner, CleaningError, Unsettled
from fusecache.pacing.bandwidth import Bandwidth, Recent
from fusecache.pacing.depth import Depth
from fusecache.pacing.position import MIN_SHARE
from fusecache.store.geometry import BLOCK_BYTES

SETTLE_SECONDS = 1.0
READERS_LINGER_SECONDS = 5.0  # after a miss, the next is expected for so long
QUEUE_SECONDS = 0.01  # what the first miss after a quiet time may find ahead of it
HURRIED_QUEUE_SECONDS = 0.05
MOST_QUEUED_PART = 0.025  # of a crowded pool
MOST_YIELD_SECONDS = 0.05
PARCELS = 4  # a deep queue is filled in so many, since a task for each run would cost more than its write
BLOCKS_PER_PLACE = 64  # a long run takes several places in the queue, which bounds the memory under way


@dataclass(eq=False)
class BatchWrites:
    """The writes of one batch, and how they fared."""

    batch: Batch
    unsettled: Unsettled
    tasks: trio.Nursery
    failure: CleaningError | None  # with all the ranges that failed
    failures_in_a_row: int = 0

    @property
    def device_gone(self) -> bool:
        return self.failure is not None and self.failure.errno in DEVICE_GONE

    def note(self, error: CleaningError) -> None:
        if self.failure is None:
            self.failure = CleaningError(error.errno or errno.EIO, error.strerror or "", Ranges())
        elif error.errno in DEVICE_GONE:
            self.failure.errno, self.failure.strerror = error.errno, error.strerror
        for start, length in error.ranges:
            self.failure.ranges.add(start, length)

    def give_up(self, runs: list[Run]) -> None:
        if self.failure is not None:
            for first, count in sorted(runs):
                self.failure.ranges.add(first * BLOCK_BYTES, count * BLOCK_BYTES)


class WritebackQueue:
    def __init__(self, cached: Cached, cleaner: Cleaner) -> None:
        self._cached, self._cleaner, self._volume = cached, cleaner, cached.volume
        self.bandwidth = Bandwidth()  # in bytes written
        self.relief = Bandwidth()  # in bytes of the buckets that this frees
        self._recent, self._pool_recent = Recent(), cached.caches.written_back
        self.failures_in_a_row = 0
        self.flush_failed = False
        self._depth = Depth()
        self._writes = self._transfers = 0
        self._busy_since = 0.0
        self._read_at, self._reads = -math.inf, 0
        self._slots = trio.lowlevel.ParkingLot()

    @property
    def share(self) -> float:
        """Of the pool's recent writeback."""
        now = trio.current_time()
        total = self._pool_recent.bytes_per_second(now)
        return max(self._recent.bytes_per_second(now) / total, MIN_SHARE) if total else 1.0

    @asynccontextmanager
    async def writing(self, batch: Batch, failure: CleaningError | None = None) -> AsyncIterator[BatchWrites]:
        """What is sent is settled about once a second, and all of it by the end."""
        ended = trio.Event()
        # Half-written buckets look thin, but packing them would only copy what is about to be clean.
        cleaning = reclaim.cleaning if (reclaim := self._cached.caches.reclaim) else {}
        cleaning[batch] = batch.buckets
        try:
            async with trio.open_nursery() as settling:
                async with trio.open_nursery() as tasks:
                    writes = BatchWrites(batch, [], tasks, failure)
                    settling.start_soon(self._keep_settling, writes, ended)
                    yield writes
                ended.set()
        finally:
            del cleaning[batch]

    async def _keep_settling(self, writes: BatchWrites, ended: trio.Event) -> None:
        last, settled_blocks = False, 0
        while not last:
            with trio.move_on_after(SETTLE_SECONDS):
                await ended.wait()
            last = ended.is_set()
            if settled_blocks == writes.batch.done_blocks:
                continue
            settled_blocks = writes.batch.done_blocks
            try:
                with self._busy():
                    await self._cleaner.settle(writes.unsettled)
                self.flush_failed = False
            except CleaningError as error:
                self.flush_failed = True
                writes.note(error)
            writes.batch.recount()

    async def room(self, hurried: bool, paced: bool = False, late: bool = False) -> int:
        """Waits until the device has room, and says for how many runs. `late` is far behind the pace.

        A `paced` queue runs dry between its parcels anyway, so each may fill it.
        """
        while self._writes >= (limit := self._depth_limit(hurried)):
            await self._slots.park()
        if not (hurried or late) and self._volume.backing.reads_under_way:
            # Misses go first, but not for ever: a steady reader must not stop writeback.
            await trio.sleep(min(self._depth.latency, MOST_YIELD_SECONDS))
        return limit if paced and not self._writes else max(1, limit // PARCELS)

    def send(self, writes: BatchWrites, parcel: list[Run]) -> int:
        """Starts its writes, and returns its blocks."""
        blocks = sum(count for _, count in parcel)
        places = max(len(parcel), blocks // BLOCKS_PER_PLACE)
        self._writes += places
        writes.tasks.start_soon(self._write, writes, parcel, blocks, places, self._writes)
        return blocks

    def _depth_limit(self, hurried: bool) -> int:
        device, now = self._volume.backing, trio.current_time()
        if self._volume.backing_reads != self._reads:
            self._read_at, self._reads = now, self._volume.backing_reads
        if now - self._read_at < READERS_LINGER_SECONDS:
            # After a miss, a device gets only as many writes as it does side by side. With no more writes
            # than reads in its queue, a disk takes at most twice as long over the next miss.
            return max(1, device.reads_under_way, self._depth.limit(0) + hurried)
        return max(2, self._depth.limit(self._queue_seconds() if hurried else QUEUE_SECONDS))

    def _queue_seconds(self) -> float:
        """A flush waits behind the queue, and a small pool must not fill meanwhile."""
        index = self._volume.index
        if index is None or not self._cached.is_crowded:
            return HURRIED_QUEUE_SECONDS
        most_bytes = (
            index.pool_buckets * index.bucket_blocks * BLOCK_BYTES * MOST_QUEUED_PART / index.batch_weight
        )
        return min(HURRIED_QUEUE_SECONDS, most_bytes / max(self.relief.bytes_per_second, 1))

    async def _write(
        self, writes: BatchWrites, parcel: list[Run], blocks: int, places: int, under_way: int
    ) -> None:
        began, batch = trio.current_time(), writes.batch
        try:
            with self._busy():
                written = await self._cleaner.write_runs(parcel, writes.unsettled)
        except CleaningError as error:
            writes.note(error)
            in_part = error.ranges.total_bytes <= (blocks - 1) * BLOCK_BYTES
            self.failures_in_a_row = 0 if in_part else self.failures_in_a_row + len(parcel)
            writes.failures_in_a_row = 0 if in_part else writes.failures_in_a_row + len(parcel)
        else:
            self.relief.record(blocks * batch.buckets_per_block * batch.index.bucket_blocks * BLOCK_BYTES, 0)
            if written:
                now = trio.current_time()
                self.failures_in_a_row = writes.failures_in_a_row = 0
                self.bandwidth.record(written, 0)
                self._recent.add(now, written)
                self._pool_recent.add(now, written)
                self._depth.record(now - began, under_way)
        finally:
            batch.done_blocks += blocks
            self._writes -= places
            self._slots.unpark_all()

    @contextmanager
    def _busy(self) -> Iterator[None]:
        """Bandwidth is reckoned over the time in which any write or flush is under way."""
        if not self._transfers:
            self._busy_since = trio.current_time()
        self._transfers += 1
        try:
            yield
        finally:
            now = trio.current_time()
            self.bandwidth.record(0, now - self._busy_since)
            self.relief.record(0, now - self._busy_since)
            self._transfers, self._busy_since = self._transfers - 1, now
