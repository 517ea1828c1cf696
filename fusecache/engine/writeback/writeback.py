"""A backing device's writeback task: when to write, and how fast. cleaner.py keeps the data safe."""

import enum
import math
import random

import numpy as np
import trio

from fusecache.engine.backing.cached import Cached
from fusecache.engine.writeback.batches import (
    MOST_BATCH_BLOCKS,
    MOST_BATCH_SECONDS,
    MOST_PARCEL_BLOCKS,
    Batch,
    BucketIds,
    choose_batch,
)
from fusecache.engine.writeback.cleaner import Cleaner, CleaningError
from fusecache.engine.writeback.drain import drain
from fusecache.engine.writeback.queue import BatchWrites, WritebackQueue
from fusecache.engine.writeback.stripes import Stripes
from fusecache.pacing.pacer import Pacer
from fusecache.pacing.position import Levels
from fusecache.pacing.rate import Reading, Terms, dirty_target, update
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES
from fusecache.store.index import Index
from fusecache.store.recovery import Progress
from fusecache.tunables import DeviceSettings
from fusecache.turns import Turns

LEAST_BATCH_BLOCKS = 128
PARCEL_SECONDS = 0.25  # of the rate are written at once, at most
LATE_SECONDS = 1  # so far behind its pace, writeback takes turns with misses
FAILING_AFTER = 8  # failed writes in a row
RETRY_SECONDS = (1, 2, 4, 8)
MOST_SHUN_SECONDS = 60
MOST_DRAIN_PASSES = 8
# A batch may hold this part of the way from the setpoint to the limit, so that freeing it in one go
# keeps to the flat of the pool's line.
BATCH_PART = 0.5


class Gear(enum.Enum):
    PAUSED = "paused"
    PACED = "paced"
    UNPACED = "unpaced"  # writeback_percent is 0
    IDLE = "idle"  # so is the image, and all its dirty data goes home
    DRAINING = "draining"
    HURRIED = "hurried"  # writers are being throttled
    DEGRADED = "degraded"  # so is the mirror, and all dirty data goes home whatever the settings
    ASLEEP = "asleep"  # writeback_rate_minimum is 0, and the next burst is not yet due
    BURST = "burst"  # it is, and all dirty data goes home


STANDING = (Gear.PAUSED, Gear.ASLEEP, Gear.DRAINING)  # the task writes nothing
EMPTYING = (Gear.IDLE, Gear.BURST, Gear.DEGRADED)


class Writeback:
    def __init__(self, settings: DeviceSettings, cached: Cached, cleaner: Cleaner) -> None:
        self._settings, self._cached, self._volume = settings, cached, cached.volume
        self.queue = WritebackQueue(cached, cleaner)
        self.idle_seconds = 0  # since the image's last request
        self.dirty_seconds = 0  # since all that was dirty last went home
        self._bursting = False
        self._stripes = Stripes(settings, cached.volume)
        self.batches: list[Batch] = []  # begun, and not yet settled
        self.is_barred = False  # by a read-only mount
        self.controller = update  # an experiment may put another in its place
        self._terms, self._change = Terms(), 0
        self._pacer = Pacer(trio.current_time(), self._settings.writeback_rate * SECTOR_BYTES)
        self._paced = False  # the last write was
        self._seconds_since_update = self._requests = 0
        self._drains, self._drain_turn = 0, Turns()
        self._shunned: BucketIds = np.empty(0, np.intp)
        self._failed_batches, self._retry_at, self._shunned_at = 0, -math.inf, -math.inf
        self._failure: CleaningError | None = None
        self._dice = random.Random(0)
        self._nap = trio.CancelScope()

    # Figures, in bytes and seconds

    @property
    def gear(self) -> Gear:
        settings = self._settings
        if self.is_barred:
            return Gear.PAUSED
        if self._cached.caches.are_degraded and not self._drains:
            return Gear.DEGRADED
        if settings.writeback_running and self._cached.is_crowded:
            return Gear.HURRIED
        if self._drains:
            return Gear.DRAINING
        if not settings.writeback_running:
            return Gear.PAUSED
        idle_seconds = self.idle_seconds if self._volume.requests == self._requests else 0
        if (
            idle_seconds >= max(settings.writeback_delay, 1)
            and self._cached.caches.settings.idle_max_writeback_rate
        ):
            return Gear.IDLE
        if not settings.writeback_percent:
            return Gear.UNPACED
        if settings.writeback_rate_minimum:
            return Gear.PACED
        return Gear.BURST if self._bursting else Gear.ASLEEP

    @property
    def failure(self) -> CleaningError | None:
        """What went wrong last, until that data has gone home."""
        return self._failure if self._cached.dirty_bytes else None

    @property
    def failing(self) -> bool:
        """The trouble is not confined to a few ranges."""
        return self.queue.failures_in_a_row >= FAILING_AFTER or self.queue.flush_failed

    @property
    def rate(self) -> int:
        """The controller's pace or, where that does not apply, the measured speed of the device."""
        gear = self.gear
        if gear in (Gear.PAUSED, Gear.ASLEEP):
            return 0
        if gear != Gear.PACED and self._cached.dirty_bytes and self.queue.bandwidth.measured:
            return int(min(self.queue.bandwidth.bytes_per_second, self._pace(gear)))
        return int(self._pace(Gear.PACED))

    def _pace(self, gear: Gear) -> float:
        """Infinite for full speed. Somebody waits for a drain, so the cap spares it."""
        cap = self._settings.writeback_rate_maximum * SECTOR_BYTES
        if gear in STANDING or gear == Gear.DEGRADED:
            return math.inf
        return min(
            self._settings.writeback_rate * SECTOR_BYTES if gear == Gear.PACED else math.inf, cap or math.inf
        )

    @property
    def relief(self) -> float:
        """The bytes of buckets that writeback can free in a second, under its cap."""
        allowed = self._pace(Gear.HURRIED) / max(self.queue.bandwidth.bytes_per_second, 1)
        return self.queue.relief.bytes_per_second * min(allowed, 1)

    @property
    def target(self) -> int:
        if (index := self._volume.index) is None:
            return 0
        sectors = (
            int(index.pool_buckets / index.dirty_weight) * index.bucket_blocks * BLOCK_BYTES // SECTOR_BYTES
        )
        all_sizes = self._cached.caches.attached_bytes
        return (
            dirty_target(sectors, self._settings.writeback_percent, self._volume.size_bytes, all_sizes)
            * SECTOR_BYTES
        )

    @property
    def proportional(self) -> int:
        return self._if_paced(self._terms.proportional)

    @property
    def integral(self) -> int:
        return self._if_paced(self._terms.integral)

    @property
    def change(self) -> int:
        return self._if_paced(self._change)

    @property
    def next_io(self) -> float:
        return self._pacer.delay(trio.current_time()) if self._paced and self.gear == Gear.PACED else 0.0

    def _if_paced(self, sectors: int) -> int:
        return sectors * SECTOR_BYTES if self.gear == Gear.PACED else 0

    # The controller

    def tick(self) -> None:
        self.idle_seconds = self.idle_seconds + 1 if self._volume.requests == self._requests else 0
        self._requests = self._volume.requests
        self._seconds_since_update += 1
        if self._seconds_since_update >= self._settings.writeback_rate_update_seconds:
            self._seconds_since_update = 0
            if self._volume.index and (self._cached.dirty_bytes or self._terms.rate):
                self._update(self._volume.index)
        self._stripes.tick()
        if not self._cached.dirty_bytes:
            return self._end_burst()
        self.dirty_seconds += 1
        if not self._settings.writeback_rate_minimum:
            is_old = self.dirty_seconds > self._settings.writeback_delay
            self._bursting |= is_old or self._cached.dirty_bytes >= self.target or self._failure is not None
        return self.wake()

    def _end_burst(self) -> None:
        self._bursting, self.dirty_seconds = False, 0

    def _update(self, index: Index) -> None:
        settings = self._settings
        paced = self._paced and self.gear == Gear.PACED and not self.failing
        reading = Reading(
            dirty=self._cached.dirty_bytes // SECTOR_BYTES,
            target=self.target // SECTOR_BYTES,
            keeping_up=paced and self._pacer.keeping_up(trio.current_time()),
            in_use_percent=index.in_use(),
            dirty_buckets=index.holdings(self._volume.device_id)["dirty_buckets"] // (1 + index.paired),
            bucket_sectors=index.bucket_blocks * BLOCK_BYTES // SECTOR_BYTES,
        )
        self._terms = self.controller(self._terms.error_sum, reading, settings)
        self._change, settings.writeback_rate = self._terms.rate - settings.writeback_rate, self._terms.rate

    # The task

    def wake(self) -> None:
        """Makes the task look at its settings and the pool again."""
        self._nap.cancel()

    def hurry(self) -> None:
        """A writer is being throttled, so the pace no longer applies."""
        if self._paced or not (self.batches or self._failed_batches):
            self.wake()

    async def _sleep(self, seconds: float = math.inf) -> None:
        with trio.move_on_after(seconds) as self._nap:
            await trio.sleep_forever()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                if batch := self._next_batch():
                    # This returns with the batch's last write begun, so the disk has the next one's at once.
                    await nursery.start(self._carry, batch)
                    # Without a pace, chasing each write as it arrives would flush the device for every one.
                    if not (batch.has_open_bucket and self.gear == Gear.UNPACED):
                        continue
                self._paced = False
                if not self._cached.dirty_bytes:
                    self._volume.on_dirty = self.wake
                await self._sleep()

    def _next_batch(self) -> Batch | None:
        gear, now = self.gear, trio.current_time()
        index, device = self._volume.index, self._volume.device_id
        if index is None or not self._cached.dirty_bytes or gear in STANDING:
            return None
        if self.failing and (self.batches or now < self._retry_at):
            return None
        buckets = index.dirty_buckets(device)
        if gear == Gear.PACED:
            buckets = self._stripes.ripe(index, buckets)
        for batch in self.batches:
            buckets = np.setdiff1d(buckets, batch.buckets, assume_unique=True)
        # Buckets that failed wait for the others, or one bad range would hold up all the rest.
        others = np.setdiff1d(buckets, self._shunned, assume_unique=True) if len(self._shunned) else buckets
        if now >= self._retry_at and (not len(others) or now - self._shunned_at > MOST_SHUN_SECONDS):
            self._shunned, others = self._shunned[:0], buckets
        return choose_batch(index, device, others, *self._batch_limits(index, gear))

    @property
    def levels(self) -> Levels:
        settings = self._cached.caches.settings
        return Levels(settings.cutoff_writeback, settings.cutoff_writeback_sync)

    def batch_buckets(self, index: Index) -> int:
        levels = self.levels
        percent = max(levels.limit - levels.setpoint, 1) * BATCH_PART * self.queue.share
        return math.ceil(index.pool_buckets * percent / 100 / index.batch_weight)

    def _batch_limits(self, index: Index, gear: Gear) -> tuple[int, int]:
        """In buckets and in blocks. A longer sweep seeks less, but frees its buckets later."""
        if gear in EMPTYING:
            return index.bucket_count, MOST_BATCH_BLOCKS
        blocks = max(self.rate * MOST_BATCH_SECONDS // BLOCK_BYTES, LEAST_BATCH_BLOCKS)
        return self.batch_buckets(index), blocks

    async def _carry(self, batch: Batch, task_status: trio.TaskStatus[None]) -> None:
        self.batches.append(batch)
        try:
            async with self.queue.writing(batch) as writes:
                # Blocks of other buckets look dirty until the end, and the next batch would write them again.
                if not (strayed := await self._sweep(writes)):
                    task_status.started()
        finally:
            self.batches.remove(batch)
            batch.ended.set()
        if strayed:
            task_status.started()
        if writes.failure:
            self._failure = writes.failure
            self._back_off(batch)
        elif not len(self._shunned):
            self._failure, self._failed_batches = None, 0
        if self.gear != Gear.UNPACED:
            self.wake()

    async def _sweep(self, writes: BatchWrites) -> bool:
        """Says whether it has written blocks beyond the batch's."""
        emptying = self.gear in EMPTYING
        # What a leap over a bad range has missed is reached from the other side.
        cursor = self._stripes.cursor(
            writes.batch.runs, backwards=self._failed_batches > 0 and self._dice.random() < 0.5
        )
        while cursor:
            gear = await self._due()
            if gear in STANDING or emptying != (gear in EMPTYING) or writes.device_gone:
                return cursor.has_strayed
            late = gear == Gear.PACED and self.next_io < -LATE_SECONDS
            most_runs = await self.queue.room(gear in (Gear.HURRIED, Gear.DEGRADED), self._paced, late)
            if self._paced:
                most_blocks = math.ceil(self._pacer.bytes_per_second * PARCEL_SECONDS / BLOCK_BYTES)
                blocks = self.queue.send(writes, cursor.take(most_runs, min(most_blocks, MOST_PARCEL_BLOCKS)))
                self._pacer.spend(trio.current_time(), blocks * BLOCK_BYTES)
            else:
                self.queue.send(writes, cursor.take(most_runs))
            if (excess := writes.failures_in_a_row - FAILING_AFTER) > 0:
                # Ever longer leaps find the end of a bad range, and soon end a sweep of a dead device.
                cursor.skip(self._dice.randrange(1 << min(excess, 16)))
        if writes.batch.has_open_bucket:  # which is taken last; what comes after it waits for the next burst
            self._end_burst()
        return cursor.has_strayed

    async def _due(self) -> Gear:
        """Waits for the pace, if there is one."""
        while (pace := self._pace(gear := self.gear)) < math.inf:
            now = trio.current_time()
            if not self._paced:
                self._pacer.forget_credit(now)
            self._paced = True
            self._pacer.set_rate(now, pace)
            if (delay := self._pacer.delay(now)) <= 0:
                return gear
            await self._sleep(delay)
        self._paced = False
        return gear

    def _back_off(self, batch: Batch) -> None:
        now = trio.current_time()
        if not len(self._shunned):
            self._shunned_at = now
        self._shunned = np.union1d(self._shunned, batch.still_dirty())
        self._retry_at = now + RETRY_SECONDS[min(self._failed_batches, len(RETRY_SECONDS) - 1)]
        self._failed_batches += 1

    async def drain(self, progress: Progress | None) -> None:
        """Brings home, at full speed, all that is dirty now. Raises CleaningError with all that failed."""
        volume = self._volume
        self._drains += 1
        volume.note_drain(+1)
        try:
            async with self._drain_turn:
                await self._batches_ended()
                if volume.index is None or not self._cached.dirty_bytes:
                    return
                self._failure = await self._drain_in_passes(volume.index, progress)
                if self._failure:
                    raise self._failure
                self._end_burst()
        finally:
            self._drains -= 1
            volume.note_drain(-1)
            self.wake()

    async def _drain_in_passes(self, index: Index, progress: Progress | None) -> CleaningError | None:
        """One pass brings all data home, but a block that reclaim has moved meanwhile is still marked dirty.

        Further passes are for those, unless a writer keeps the image dirty anyway.
        """
        volume = self._volume
        written = volume.counts()["written_bytes"]
        for number in range(MOST_DRAIN_PASSES):
            copied = index.copied_blocks
            failure = await drain(
                index, volume.device_id, self.queue, self._stripes, None if number else progress
            )
            # A block that the task is writing too is left for it to mark clean.
            await self._batches_ended()
            quiet = volume.counts()["written_bytes"] == written
            if failure or not (quiet and self._cached.dirty_bytes and index.copied_blocks > copied):
                break
        return failure

    async def _batches_ended(self) -> None:
        self.wake()
        for batch in list(self.batches):
            await batch.ended.wait()
