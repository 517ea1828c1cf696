"""Keeps buckets free: evicts victims, copies forward what must stay, and packs thin dirty data."""

import contextlib
import errno

import numpy as np
import trio
from numpy.typing import NDArray

from fusecache.engine.caches.trimmer import Trimmer
from fusecache.policy.base import BucketState
from fusecache.store.geometry import MAX_SLOTS
from fusecache.store.index import WORD_DIRTY, WORD_PINNED
from fusecache.store.recovery import Progress
from fusecache.store.store import Slots, Store
from fusecache.store.transfer import Append, Fetch, copy_of, sort_out
from fusecache.tunables import PoolSettings
from fusecache.turns import Bell, Turns

MOST_FREE_BYTES = 64 << 20
COPY_BLOCKS = 256
PACK_BUCKETS = 64
LEAST_GATHERED_BLOCKS = 32
THIN = 3  # a bucket is packed if at most one block in so many is dirty, so copies add at most half
EVACUATION_PASSES = 20
PAIRING_ATTEMPTS = 4  # the first only frees what has been emptied, and the last closes the open buckets


class Reclaim:
    """A bucket's blocks leave the index only by eviction if clean, or by a copy that has been written."""

    def __init__(self, store: Store, settings: PoolSettings) -> None:
        self._store, self._index, self._settings = store, store.index, settings
        self._turns, self._bell = Turns(), Bell()
        self.trimmer = Trimmer(store)
        self._high_buckets = 0
        self._next_packing = 0
        self.cleaning: dict[object, NDArray[np.intp]] = {}  # buckets that writeback is emptying, by batch
        store.index.on_low = self._bell.ring
        self.configure()

    def configure(self) -> None:
        index = self._index
        reserve = min(index.data_buckets // 128, MOST_FREE_BYTES // self._store.bucket_bytes)
        index.spare_buckets = 1
        index.low_buckets = index.spare_buckets + max(1, reserve // 2)
        self._high_buckets = index.low_buckets + max(1, reserve // 2)
        copies = self._settings.copy_gc_enabled
        index.crowded_percent = self._settings.cutoff_writeback if copies else 101
        index.least_gathered = LEAST_GATHERED_BLOCKS if copies else MAX_SLOTS

    async def run(self) -> None:
        while True:
            await self._bell.wait()
            with contextlib.suppress(OSError):
                if self._index.free_buckets < self._index.low_buckets:
                    await self._free(self._high_buckets, background=True)
                if self._index.paired and 2 * self._index.free_pairs() <= self._index.low_buckets:
                    await self._free_pairs(self._high_buckets // 2 + 1, background=True)
                await self._pack()

    async def store_blocks(self, append: Append) -> bool:
        """Begins an Append once there is room, and waits for it. False if no room can be made."""
        index = self._index
        while not append.begin():
            if self._store.failed or append.cancelled or append.buckets_needed > index.data_buckets // 2:
                return False
            try:
                if append.buckets_needed > index.free_buckets:
                    if not await self._free(append.buckets_needed):
                        return False
                elif append.pairs_needed > index.free_pairs():
                    if not await self._free_pairs(append.pairs_needed):
                        return False
                else:
                    await self._store.room(2 * append.count)
            except OSError:
                return False
        await append.wait()
        return True

    async def _free(self, wanted: int, background: bool = False) -> bool:
        index = self._index
        async with self._turns:
            if index.free_buckets < wanted:
                await self.trimmer.catch_up()
            if index.free_buckets >= wanted:
                return True
            goal = max(wanted, self._high_buckets)
            for victims in range(8 * goal + 32):
                if self._soon_free() >= goal:
                    break
                bucket = index.policy.victim()
                if bucket < 0 and not background and self._soon_free() < wanted:
                    bucket = self._last_resort()
                if bucket < 0:
                    break
                # A policy that keeps nearly everything would never free a bucket.
                await self._empty(bucket, ask_policy=victims < 4 * goal + 16)
                if background and victims % 4 == 3:
                    await trio.lowlevel.checkpoint()
            # Others may take what the commit frees; then it is worth trying again.
            met, opened = self._soon_free() >= wanted, index.buckets_opened
            await self._commit()
            return index.free_buckets >= wanted or (met and index.buckets_opened > opened)

    async def _free_pairs(self, wanted: int, background: bool = False) -> bool:
        """The policy knows nothing of devices. Where it has left only one with room, the others give up their
        oldest clean buckets.
        """
        index = self._index
        await self._free(min(2 * wanted, index.data_buckets // 2), background=True)
        async with self._turns:
            for attempt in range(PAIRING_ATTEMPTS):
                if index.free_pairs() >= wanted or not index.paired:
                    return True
                if attempt == PAIRING_ATTEMPTS - 1 and not background:
                    index.close_lanes()
                for bucket in self._oldest_off_the_roomiest(wanted - index.free_pairs()) if attempt else ():
                    await self._empty(bucket, ask_policy=attempt == 1)
                await self._commit()
            return index.free_pairs() >= wanted

    def _oldest_off_the_roomiest(self, most: int) -> list[int]:
        index = self._index
        found = [np.empty(0, np.intp)]
        for number, cache in self._store.caches.items():
            if cache.state == "active" and number != index.roomiest_cache():
                own = cache.buckets
                burden = index.bucket_dirty[own] | index.bucket_pinned[own] | index.bucket_busy[own]
                found.append(
                    np.flatnonzero((index.bucket_state[own] == BucketState.CLOSED) & (burden == 0))
                    + own.start
                )
        buckets = np.concatenate(found)
        if len(buckets) > most:
            buckets = buckets[np.argpartition(index.bucket_opened_at[buckets], most)[:most]]
        return [int(bucket) for bucket in buckets]

    def _soon_free(self) -> int:
        return self._index.free_buckets + len(self._index.retired) + len(self._index.untrimmed)

    async def _commit(self) -> None:
        """Frees the buckets that have been emptied."""
        await self._store.log.commit()
        await self.trimmer.catch_up()

    def _last_resort(self) -> int:
        """The bucket with the least that must be copied, once the policy has no clean one to offer."""
        index = self._index
        for close_lanes in (False, True):
            if close_lanes:
                index.close_lanes()
            burden = np.where(self._closed(), index.bucket_dirty + index.bucket_pinned, index.bucket_blocks)
            bucket = int(burden.argmin())
            if burden[bucket] <= index.bucket_blocks * 7 // 8:
                return bucket
        return -1

    def _closed(self) -> NDArray[np.bool_]:
        index = self._index
        closed: NDArray[np.bool_] = (index.bucket_state == BucketState.CLOSED) & (index.bucket_busy == 0)
        return closed

    async def _pack(self) -> None:
        index = self._index
        while index.in_use() >= index.crowded_percent and index.buckets_opened >= self._next_packing:
            dirty = index.bucket_dirty - index.bucket_twins  # twins move with their blocks
            thin = np.flatnonzero(self._closed() & (dirty > 0) & (dirty <= index.bucket_blocks // THIN))
            for buckets in self.cleaning.values():
                thin = np.setdiff1d(thin, buckets, assume_unique=True)
            before = index.copied_blocks
            for bucket in thin[np.argsort(dirty[thin], kind="stable")[:PACK_BUCKETS]].tolist():
                if index.in_use() < index.crowded_percent:
                    break
                async with self._turns:
                    await self._empty(bucket, ask_policy=True)
                await trio.lowlevel.checkpoint()
            if len(thin) <= PACK_BUCKETS or index.copied_blocks == before:
                self._next_packing = index.buckets_opened + 1 + index.data_buckets // 256

    async def evacuate(self, buckets: slice, progress: Progress | None = None) -> bool:
        """Empties fenced buckets. False if some dirty or pinned blocks could not be moved."""
        index, total = self._index, buckets.stop - buckets.start
        for attempt in range(EVACUATION_PASSES):
            await self._commit()
            left = np.flatnonzero(index.bucket_state[buckets] != BucketState.RESERVED) + buckets.start
            if not len(left):
                return True
            await trio.sleep(0.001 * attempt**2)  # for transfers under way
            for done, bucket in enumerate(left.tolist(), total - len(left)):
                if index.bucket_dirty[bucket] or index.bucket_pinned[bucket]:
                    await (self._free_pairs if index.paired else self._free)(index.spare_buckets + 2)
                async with self._turns:
                    await self._empty(bucket, ask_policy=False)
                await trio.lowlevel.checkpoint()
                if progress:
                    progress((done + 1) * self._store.bucket_bytes, total * self._store.bucket_bytes)
        return False

    async def _empty(self, bucket: int, ask_policy: bool) -> None:
        index = self._index
        if not index.begin_emptying(bucket):
            return
        try:
            for first in range(0, index.bucket_blocks, COPY_BLOCKS):
                await self._store.room(min(COPY_BLOCKS, index.bucket_blocks))
                if kept := sort_out(index, bucket, first, COPY_BLOCKS, ask_policy):
                    await self._copy(*kept)
        finally:
            index.end_emptying(bucket)

    async def _copy(self, slots: Slots, lanes: NDArray[np.int16]) -> None:
        """Clean blocks that cannot be copied are evicted after all; the others stay where they are."""
        store, index = self._store, self._index
        fetch = Fetch(index, slots)
        await fetch.wait()
        for _, slot, _, code in fetch.failures() if fetch.error else ():
            if code != errno.ENODATA:
                store.note_bad_block(slot, code)
        if not await self._write_copy(copy_of(fetch, lanes)):
            needed = index.slot_words[slots] & np.uint64(WORD_DIRTY | WORD_PINNED) != 0
            await self._write_copy(copy_of(fetch, np.where(needed, lanes, -1).astype(np.int16)))
        await store.room(len(slots))
        index.drop_slots(slots, WORD_DIRTY if fetch.error else WORD_DIRTY | WORD_PINNED)

    async def _write_copy(self, copy: Append) -> bool:
        await self._store.room(2 * copy.count)
        if not copy.begin():
            await self._commit()
            if not copy.begin():
                return False
        await copy.wait()
        return True
