"""Whole stripes. An array writes one without reading first, and an object store without rewriting."""

import math
from collections import deque

from fusecache.engine.volume.volume import Volume
from fusecache.engine.writeback.batches import MOST_PARCEL_BLOCKS, BucketIds, Run, RunCursor, Runs
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import Index
from fusecache.tunables import MOST_STRIPE_BYTES, DeviceSettings

RIPENING_SECONDS = 5  # that paced writeback gives a stripe to become whole


class Stripes:
    def __init__(self, settings: DeviceSettings, volume: Volume) -> None:
        self._settings, self._volume = settings, volume
        self._opened = deque([-1], RIPENING_SECONDS + 1)  # the pool's count of opened buckets, by second

    @property
    def _blocks(self) -> int:
        """Of the fewest stripes that end with a block."""
        size = math.lcm(self._settings.stripe_size or 1, BLOCK_BYTES)
        return size // BLOCK_BYTES if size <= MOST_STRIPE_BYTES else 1

    def tick(self) -> None:
        if index := self._volume.index:
            self._opened.append(index.buckets_opened)

    def ripe(self, index: Index, buckets: BucketIds) -> BucketIds:
        return buckets[index.bucket_opened_at[buckets] <= self._opened[0]] if self._blocks > 1 else buckets

    def cursor(self, runs: Runs, backwards: bool = False) -> RunCursor:
        if self._blocks == 1:
            return RunCursor(runs, backwards)
        return _StripeCursor(runs, backwards, self._blocks, self._volume)


class _StripeCursor(RunCursor):
    """Where a run touches a wholly dirty stripe, it hands out that stripe, in whichever buckets it lies."""

    def __init__(self, runs: Runs, backwards: bool, stripe_blocks: int, volume: Volume) -> None:
        super().__init__(runs, backwards)
        self._stripe_blocks, self._volume = stripe_blocks, volume
        self._widened: set[int] = set()  # the first blocks of such stripes

    def take(self, most_runs: int, most_blocks: int = MOST_PARCEL_BLOCKS) -> list[Run]:
        """A stripe is never cut, even if it is too long for a parcel."""
        parcel: list[Run] = []
        size, room = self._stripe_blocks, most_blocks
        while self:
            first, count = self._left[0].tolist()
            low = first - first % size
            if low in self._widened:
                self._advance_to(low + size)
                continue
            widens = False
            if first == low and count >= size:
                start, end = low, low + max(min(count, room) // size, 1) * size
            elif widens := self._is_dirty(low, low + size):
                start, end = low, low + size
            else:
                start, end = first, min(first + count, low + size, first + most_blocks)
            joins = bool(parcel) and sum(parcel[-1]) == start
            if parcel and (end - start > room or (len(parcel) >= most_runs and not joins)):
                break
            room -= end - start
            if widens:
                self._widened.add(low)
                self.has_strayed = True
            if joins:
                start = parcel.pop()[0]
            parcel.append((start, end - start))
            self._advance_to(end)
        return parcel

    def _advance_to(self, block: int) -> None:
        end = int(self._left[0].sum())
        if block >= end:
            self.skip(1)
        else:
            self._left[0] = block, end - block

    def _is_dirty(self, first: int, end: int) -> bool:
        """Its edges are looked at first, which settles it for scattered writes."""
        index, device = self._volume.index, self._volume.device_id
        steps = ([(first, first + 1), (end - 1, end)], [(first, end)])
        return index is not None and all(0 not in index.flagged(device, spans)[1] for spans in steps)
