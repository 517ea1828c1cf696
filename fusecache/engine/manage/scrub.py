"""Reads what a running pool holds, before a user needs it, and repairs what is damaged."""

import contextlib
import errno
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import trio

from fusecache.engine.caches.mirror import Mirror
from fusecache.engine.pool import Pool
from fusecache.engine.ranges import Ranges
from fusecache.errors import FusecacheError
from fusecache.store import twins
from fusecache.store.cache import Cache, LogCopy
from fusecache.store.geometry import BLOCK_BYTES, SUPERBLOCK_OFFSETS, WHOLE
from fusecache.store.index import WORD_DIRTY, WORD_KEY, WORD_SECTORS_SHIFT, WORD_TWIN
from fusecache.store.logreader import LogReader
from fusecache.store.recovery import Progress
from fusecache.store.store import Slots, Store
from fusecache.store.superblock import read_label
from fusecache.store.transfer import Fetch
from fusecache.store.words import block_of, device_of
from fusecache.text import counted

logger = logging.getLogger("fusecache")

STEP_BLOCKS = 256
REST_PER_STEP = 9  # times as long as the step took, while users are at work
LEAST_REST_SECONDS = 0.005
LOOK_EVERY_SECONDS = 5


@dataclass
class Scrubbed:
    checked_bytes: int = 0  # each copy counts, and so does the metadata
    repaired_blocks: int = 0  # from a second copy; or dropped, since the backing device has them
    lost: dict[str, set[int]] = field(default_factory=dict)  # the dirty blocks with no good copy, by image

    def figures(self) -> dict[str, int]:
        return {
            "checked_bytes": self.checked_bytes,
            "repaired_blocks": self.repaired_blocks,
            "lost_blocks": sum(map(len, self.lost.values())),
        }


class Scrub:
    def __init__(self, pool: Pool, progress: Progress | None = None) -> None:
        if pool.store is None or pool.caches.mirror is None:
            raise FusecacheError("this mount has no cache, so there is nothing to scrub", errno.ENOENT)
        self._pool, self._progress = pool, progress
        self._store: Store = pool.store
        self._mirror: Mirror = pool.caches.mirror
        self._index, self._total_bytes = pool.store.index, 0
        self._requests, self._step_began = self._requests_so_far(), trio.current_time()
        self.found = Scrubbed()

    async def run(self, dirty_only: bool = False) -> Scrubbed:
        store, held = self._store, self._index.holdings()
        pages = 0 if dirty_only else len(store.log.copies) * (store.log.head - store.superblock.log_start)
        blocks = held["dirty_blocks" if dirty_only else "blocks"] + held["twin_blocks"]
        self._total_bytes = (pages + blocks) * BLOCK_BYTES
        try:
            self._require_store()
            if not dirty_only:
                await self._check_metadata()
            for slots in self._steps(dirty_only):
                await self._check_blocks(slots)
                await self._end_step(len(slots) * BLOCK_BYTES)
            await store.log.commit()
        except OSError as error:
            raise FusecacheError(
                f"cannot scrub: {error.strerror}; see `fusecache status`", errno.EIO
            ) from error
        return self.found

    def lost_ranges(self) -> dict[str, Ranges]:
        images = self._pool.images
        return {
            name: Ranges.of_blocks(np.array(sorted(blocks), np.int64), images[name].size_bytes)
            for name, blocks in self.found.lost.items()
            if name in images
        }

    # The pace

    def _require_store(self) -> None:
        if self._pool.store is not self._store or self._store.failed:
            raise OSError(errno.EIO, "the cache has failed, or has been removed")

    def _requests_so_far(self) -> int:
        return sum(image.volume.requests for image in self._pool.images.values())

    async def _end_step(self, checked_bytes: int) -> None:
        """At full speed only while nobody else wants the cache."""
        self.found.checked_bytes += checked_bytes
        if self._progress:
            self._progress(self.found.checked_bytes, max(self._total_bytes, self.found.checked_bytes))
        before, self._requests = self._requests, self._requests_so_far()
        rest = max(REST_PER_STEP * (trio.current_time() - self._step_began), LEAST_REST_SECONDS)
        await trio.sleep(min(rest, LOOK_EVERY_SECONDS) if before != self._requests else 0)
        self._step_began = trio.current_time()
        self._require_store()

    # Metadata

    async def _check_metadata(self) -> None:
        """A checkpoint writes all that the log says anew, from memory."""
        store, damaged = self._store, 0
        for cache in store.sound_caches:
            damaged += await self._check_superblocks(cache)
        for copy in store.log.copies:
            damaged += await self._check_log(copy)
        if damaged:
            await store.log.checkpoint()
            await store.log.save()
            self.found.repaired_blocks += damaged
            logger.warning("repaired %s of metadata", counted(damaged, "damaged block"))

    async def _check_superblocks(self, cache: Cache) -> int:
        try:
            label = await read_label(cache.device)
        except FusecacheError:
            damaged = len(SUPERBLOCK_OFFSETS)
        else:
            damaged = label.damaged_copies
            cache.write_order = label.write_order if damaged else cache.write_order
        cache.bad_reads += damaged
        await self._end_step(len(SUPERBLOCK_OFFSETS) * BLOCK_BYTES)
        return damaged

    async def _check_log(self, copy: LogCopy) -> int:
        """The ring goes on meanwhile, and may write over the pages that it no longer needs."""
        store, damaged = self._store, 0
        at, end = store.superblock.log_start, store.log.head
        while (at := max(at, store.superblock.log_start)) < end:
            stop = min(at + STEP_BLOCKS, end)
            found = await LogReader(store.superblock, [copy]).count_damaged(copy, at, stop)
            if copy.cache not in store.sound_caches or copy not in store.log.copies:
                break
            if at >= store.superblock.log_start:
                damaged, copy.cache.bad_reads = damaged + found, copy.cache.bad_reads + found
                await self._end_step((stop - at) * BLOCK_BYTES)
                at = stop
        return damaged

    # Data

    def _steps(self, dirty_only: bool) -> Iterator[Slots]:
        index = self._index
        buckets = np.flatnonzero(index.bucket_dirty if dirty_only else index.bucket_live)
        size, wanted = (
            index.bucket_blocks,
            np.uint64(WORD_DIRTY | WORD_TWIN if dirty_only else WHOLE << WORD_SECTORS_SHIFT),
        )
        for at in range(0, len(buckets) * size, STEP_BLOCKS):
            places = np.arange(at, min(at + STEP_BLOCKS, len(buckets) * size))
            slots = (buckets[places // size] * size + places % size).astype(np.uint32)
            slots = slots[index.slot_words[slots] & wanted != 0]
            present = [cache for cache in self._store.caches.values() if cache.present]
            yield slots[twins.lie_on(index, slots, present)]

    async def _check_blocks(self, slots: Slots) -> None:
        store, index = self._store, self._index
        fetch = Fetch(index, slots, spurns_twins=True)
        await fetch.wait()
        if not fetch.error:
            return
        await store.room(len(slots))
        self._require_store()
        failures = [
            each for each in fetch.failures() if not (int(index.slot_words[each[1]]) ^ each[2]) & WORD_KEY
        ]
        bad = np.array([slot for _, slot, _, _ in failures if index.slot_words[slot]], np.uint32)
        for _, slot, _, code in failures:
            store.note_bad_block(slot, code)
        self.found.repaired_blocks += len(bad) - index.drop_slots(bad, WORD_DIRTY)
        repaired, beyond_repair = await self._mirror.repair(bad)
        self.found.repaired_blocks += repaired
        for slot in beyond_repair:
            self._note_lost(slot)

    def _note_lost(self, slot: int) -> None:
        word = int(self._index.slot_words[slot])
        for image in self._pool.images.values():
            if word & WORD_DIRTY and image.store and image.volume.device_id == device_of(word):
                image.damage.note(block_of(word), slot)
                self.found.lost.setdefault(image.name, set()).add(block_of(word))


async def keep_scrubbing(pool: Pool) -> None:
    """The dirty data alone, now and then: damage to the rest costs nothing but a miss."""
    last = trio.current_time()
    while True:
        await trio.sleep(LOOK_EVERY_SECONDS)
        store, every = pool.store, pool.settings.scrub_dirty_seconds
        if every and trio.current_time() - last >= every:
            if store and store.index.checksummed and store.index.holdings()["dirty_blocks"]:
                with contextlib.suppress(FusecacheError):
                    await Scrub(pool).run(dirty_only=True)
            last = trio.current_time()
