"""What an fsync owes the writes that should have two copies in the cache, and have only one."""

import errno

import numpy as np
from numpy.typing import NDArray

from fusecache.engine.backing.cached import Cached, blocks_of
from fusecache.engine.ranges import Ranges
from fusecache.engine.writeback.batches import MOST_PARCEL_BLOCKS, RunCursor, Runs
from fusecache.engine.writeback.cleaner import Cleaner, CleaningError, Unsettled
from fusecache.store import twins
from fusecache.store.store import Store
from fusecache.store.transfer import Fetch
from fusecache.store.words import block_of, device_of
from fusecache.turns import Turns

ATTEMPTS = 4
NOTHING_TO_COVER = 2**63 - 1  # as the `synced_at` of an image that takes no writes


class SingleCopies:
    def __init__(self, cached: Cached, cleaner: Cleaner) -> None:
        self._cached, self._cleaner, self._volume = cached, cleaner, cached.volume
        self._turns = Turns()

    async def send_home(self, position: int) -> bool:
        """After the commit of an fsync that began at this position in the tail. Raises OSError.

        Returns whether any were left. One that has been rewritten since then needs another commit.
        """
        blocks, mirror = np.empty(0, np.int64), self._cached.caches.mirror
        if (store := self._cached.store) and mirror and store.index.lacks_copies():
            async with self._turns:
                if self._volume.synced_at < position:
                    blocks = self._written_since(store, max(self._volume.synced_at, mirror.since))
                    await self._write(blocks)
        self._volume.synced_at = max(self._volume.synced_at, position)
        return len(blocks) > 0

    def _written_since(self, store: Store, position: int) -> NDArray[np.int64]:
        """With the others in their buckets."""
        index, sound, found = store.index, store.sound_caches, [np.empty(0, np.uint64)]
        buckets = index.dirty_buckets(self._volume.device_id)
        buckets = buckets[index.bucket_dirtied_at[buckets].astype(np.int64) > position]
        for slots, others in twins.copies_in_steps(index, buckets):
            are_safe = twins.lie_on(index, slots, sound) & twins.lie_on(index, others, sound)
            words = index.slot_words[slots if store.degraded else slots[~are_safe]]
            found.append(block_of(words[device_of(words) == self._volume.device_id]))
        return np.unique(np.concatenate(found)).astype(np.int64)

    async def _write(self, blocks: NDArray[np.int64]) -> None:
        """Another request's failure, such as a refused discard's, voids a pass; so it is tried again."""
        for _ in range(ATTEMPTS - 1):
            try:
                return await self._write_once(blocks)
            except CleaningError as error:
                blocks = np.setdiff1d(blocks, await self._rotten_since_before_the_start(error.ranges))
        return await self._write_once(blocks)

    async def _rotten_since_before_the_start(self, ranges: Ranges) -> list[int]:
        """Reads report those blocks. No later fsync could save them, and each would fail for ever."""
        store, found = self._cached.store, list[int]()
        for start, length in ranges:
            first, end = blocks_of(start, length)
            for block in range(first, end):
                slot = store.index.slot_of(self._volume.device_id, block) if store else None
                if store and slot is not None and self._is_recovered(store, slot):
                    fetch = Fetch(store.index, np.array([slot], np.uint32))
                    await fetch.wait()
                    found += [block] * (fetch.error == errno.EBADMSG)
        return found

    @staticmethod
    def _is_recovered(store: Store, slot: int) -> bool:
        is_old = not store.index.bucket_dirtied_at[slot >> store.index.bucket_shift]
        return is_old and store.cache_of(slot) in store.sound_caches

    async def _write_once(self, blocks: NDArray[np.int64]) -> None:
        cursor, unsettled = RunCursor(Runs.of_blocks(blocks)), Unsettled()
        while cursor:
            await self._cleaner.write_runs(cursor.take(MOST_PARCEL_BLOCKS), unsettled)
        await self._cleaner.settle(unsettled)
