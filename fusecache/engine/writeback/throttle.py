"""Slows an image's writers to what its backing device drains, before the pool is full of dirty data."""

import random
from dataclasses import dataclass, field

import trio

from fusecache.engine.backing.cached import Cached
from fusecache.engine.writeback.batches import MOST_BATCH_SECONDS
from fusecache.engine.writeback.writeback import Writeback
from fusecache.pacing.position import MAX_RATIO, position_ratio
from fusecache.pacing.sharing import FairShare
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import Index
from fusecache.tunables import DeviceSettings

MOST_PAUSE_SECONDS = 0.2
# Others may keep the pool at its limit. Writers then still get this much, so none waits for ever.
LEAST_RATIO = 1 / 8
LEAST_BYTES_PER_SECOND = 64 << 10
DITHER = 0.1  # of a write's price, or writers that began together would come in bursts for ever


@dataclass(eq=False, slots=True)
class _Pause:
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    over: bool = False


class Throttle:
    def __init__(self, settings: DeviceSettings, cached: Cached, writeback: Writeback) -> None:
        self._settings, self._cached, self._writeback = settings, cached, writeback
        self.paused_seconds = 0.0  # summed over all writes
        self._waiting: FairShare[_Pause] = FairShare()
        self._dice = random.Random(0)

    def free_run_percent(self) -> int:
        """Up to this share of the pool in use, `pause` is not called."""
        return int(self._writeback.levels.freerun) if self._settings.writeback_throttle else 100

    @property
    def active(self) -> bool:
        """Waiting would be of no use where writeback is paused or failing, or has nothing to free."""
        draining = self._settings.writeback_running and not self._writeback.failing
        return bool(draining and self._cached.is_crowded and self._cached.dirty_bytes)

    @property
    def ratio(self) -> float:
        index = self._cached.volume.index
        return self._ratio(index) if index and self.active else MAX_RATIO

    @property
    def bandwidth(self) -> int:
        """Bytes a second; 0 until the device has been measured."""
        bandwidth = self._writeback.queue.bandwidth
        return int(bandwidth.bytes_per_second) if bandwidth.measured else 0

    def _ratio(self, index: Index) -> float:
        share, everyone = self._writeback.queue.share, index.holdings()
        percent_per_bucket = 100 / max(
            index.pool_buckets - everyone["pinned_blocks"] // index.bucket_blocks, 1
        )
        buckets_per_second = self._writeback.relief / (index.bucket_blocks * BLOCK_BYTES)
        # Dirty buckets fall a batch at a time. The device's steep line gets the middle of that sawtooth.
        own = index.holdings(self._cached.volume.device_id)["dirty_buckets"] * index.dirty_weight
        own += share * index.log_buckets
        weight = index.batch_weight
        own -= weight * sum(batch.head_start for batch in self._writeback.batches)
        own += weight * min(self._writeback.batch_buckets(index), buckets_per_second * MOST_BATCH_SECONDS) / 2
        in_use = (everyone["dirty_buckets"] * index.dirty_weight + index.log_buckets) * percent_per_bucket
        return position_ratio(
            self._writeback.levels,
            in_use,
            own * percent_per_bucket,
            share,
            buckets_per_second * weight * percent_per_bucket,
        )

    async def pause(self, nbytes: int) -> None:
        """Waits until this write's share of the allowed rate has paid for it."""
        if not self.active:
            return
        self._writeback.hurry()
        nbytes += -nbytes % BLOCK_BYTES
        began, pause = trio.current_time(), _Pause()
        self._serve()
        self._waiting.join(pause, round(nbytes * self._dice.uniform(1 - DITHER, 1 + DITHER)))
        try:
            await self._wait(pause, nbytes, began)
        finally:
            if not pause.over:
                self._waiting.leave(pause)
                self._serve()
            self.paused_seconds += trio.current_time() - began

    async def _wait(self, pause: _Pause, nbytes: int, began: float) -> None:
        review_at = began + MOST_PAUSE_SECONDS
        while True:
            pause.scope = trio.CancelScope(deadline=review_at)
            self._serve()
            if pause.over:
                return
            if trio.current_time() >= review_at:
                # One pause is enough for a write that has nearly paid. Larger ones, in deep queues, have to
                # pause again: letting them go would only bring the cutoff and the disk's own latency.
                if not self.active or self._waiting.owed(pause) <= nbytes / 2:
                    return
                review_at += MOST_PAUSE_SECONDS
                continue
            with pause.scope:
                await trio.sleep_forever()
            if pause.over:
                return

    def _serve(self) -> None:
        """Releases the writes that have paid. The next in line keeps the time for all."""
        waiting = self._waiting
        for pause in waiting.advance(trio.current_time()):
            pause.over = True
            pause.scope.cancel()
        if first := waiting.first():
            allowed = self._writeback.relief * max(self.ratio, LEAST_RATIO)
            waiting.bytes_per_second = max(allowed, LEAST_BYTES_PER_SECOND)
            first.scope.deadline = min(first.scope.deadline, waiting.next_release())
