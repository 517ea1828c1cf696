"""Keeps as many copies of the dirty blocks as `dirty_copies` asks for.

New dirty data gets its twin as it is written. All else takes one way: a block that lacks a good second copy
is read, and written anew as a pair.
"""

import contextlib
import logging

import numpy as np
import trio

from fusecache.engine.caches.reclaim import Reclaim
from fusecache.store import twins
from fusecache.store.formatting import check_mirror
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES
from fusecache.store.index import LANE_OF_COPIES, NOWHERE, WORD_DIRTY, WORD_TWIN
from fusecache.store.store import Slots, Store
from fusecache.store.transfer import Fetch, copy_of
from fusecache.store.words import sectors_of
from fusecache.tunables import PoolSettings
from fusecache.turns import Bell, Turns
from fusecache.units import format_size

logger = logging.getLogger("fusecache")

MOST_SUSPECTS = 4096
LONGEST_REST_SECONDS = 30


class Mirror:
    def __init__(self, store: Store, reclaim: Reclaim, settings: PoolSettings) -> None:
        self._store, self._index, self._reclaim, self._settings = store, store.index, reclaim, settings
        self.since = -1  # the tail's position when it was turned on; older dirty data is mirrored at leisure
        self.repaired_blocks = 0
        self.warning = ""  # that its devices lie on one disk
        self._suspects: set[int] = set()  # slots
        self._switching, self._bell = Turns(), Bell()
        self._rest_seconds = self._rest_left = 0
        self._was_degraded = False
        store.index.on_bad_copy = self._suspect

    # What it is

    def unmirrored_bytes(self) -> int:
        """What no commit has covered counts too."""
        store, held = self._store, self._index.holdings()
        if not self._index.mirrors:
            return 0
        unflushed = sectors_of(self._index.slot_words[store.unflushed_slots(WORD_TWIN)]).astype(np.uint8)
        mirrored = held["twin_sectors"] - int(np.unpackbits(unflushed).sum())
        mirrored -= store.doubted_copies() * BLOCK_BYTES // SECTOR_BYTES
        return (held["dirty_sectors"] - (0 if store.degraded else max(mirrored, 0))) * SECTOR_BYTES

    @property
    def state(self) -> str:
        if not self._index.mirrors:
            return "ending" if self._store.superblock.mirrored else "off"
        return "degraded" if self._store.degraded else "copying" if self._index.lacks_copies() else "whole"

    def problems(self) -> list[str]:
        state = self.state
        if state not in ("copying", "degraded"):
            return []
        left = format_size(self.unmirrored_bytes())
        if state == "copying":
            return [f"{left} of dirty data has one copy as yet; wait for the second, or `fusecache drain` it"]
        failed = [cache.name for cache in self._store.caches.values() if cache.failure]
        start = "".join(f"; if {name} is gone at the next mount, add --without {name}" for name in failed)
        dirty = f", and {left} of dirty data has one copy" if self._index.holdings()["dirty_blocks"] else ""
        return [
            f"the mirror is degraded, so writes go through to the backing devices{dirty}; add a cache device "
            f"with `fusecache register --cache`, or set dirty_copies to 1{start}"
        ]

    # On and off

    def require_possible(self) -> None:
        usable = [cache for cache in self._store.caches.values() if cache.state == "active"]
        check_mirror([cache.member.buckets for cache in usable], self._store.bucket_bytes)

    def resume(self) -> None:
        """Before the store's first request."""
        self._switch(self._settings.dirty_copies == 2 and self._store.superblock.mirrored)

    async def follow_setting(self) -> None:
        """The superblocks demand the feature before the log lists a twin. Raises OSError."""
        if self._index.mirrors != (self._settings.dirty_copies == 2):
            async with self._switching:
                if self._settings.dirty_copies == 2 and not self._store.superblock.mirrored:
                    await self._store.log.save(mirrored=True)
                self.since = self.since if self._index.mirrors else self._store.tail.head
                self.resume()

    def _switch(self, on: bool) -> None:
        if on != self._index.mirrors:
            self._index.mirrors = on
            self._store.restock()

    async def _end(self) -> None:
        """Once the log has forgotten the twins, a release that knows of none can use the pool again."""
        store, index = self._store, self._index
        for slots, _ in twins.copies_in_steps(index, np.flatnonzero(index.bucket_twins)):
            await self._shed_twins(slots)
        async with self._switching:
            if not index.mirrors and not index.holdings()["twin_blocks"]:
                await store.log.checkpoint()
                await store.log.save(mirrored=False)

    async def _shed_twins(self, slots: Slots) -> None:
        for at in range(0, len(slots), self._index.most_blocks):
            some = slots[at : at + self._index.most_blocks]
            await self._store.room(len(some))
            if not self._index.mirrors:
                self._index.shed(twins.with_flags(self._index, some, WORD_TWIN))
        await trio.lowlevel.checkpoint()

    # The task

    def wake(self) -> None:
        """After a change of the devices or of the settings."""
        self._rest_seconds = self._rest_left = 0
        if self._was_degraded != self._store.degraded and not self._store.failed:
            self._was_degraded = self._store.degraded
            if self._was_degraded:
                logger.warning("the mirror is degraded: draining, and writing through")
        self.tick()

    def tick(self) -> None:
        self._rest_left -= 1
        if self._rest_left < 0 and self._has_work():
            self._bell.ring()

    def _has_work(self) -> bool:
        store, index = self._store, self._index
        if store.failed or not store.superblock.mirrored:
            return False
        if self._suspects or not index.mirrors:
            return True
        return index.lacks_copies() and (index.paired or store.doubted_copies() > 0)

    async def run(self) -> None:
        """What cannot be done now, for lack of room or of a readable copy, is tried ever more rarely."""
        store, index = self._store, self._index
        while True:
            await self._bell.wait()
            self._rest_seconds = min(2 * self._rest_seconds + 1, LONGEST_REST_SECONDS)
            with contextlib.suppress(OSError):
                await store.shed_doubted_copies()
                await self.repair(np.array(sorted(self._suspects), np.uint32))
                if index.paired and index.lacks_copies():
                    await self._copy_lone_blocks()
                    await store.log.commit()
                elif not index.mirrors and store.superblock.mirrored and not store.doubted_copies():
                    await self._end()
            self._rest_left = self._rest_seconds if self._has_work() else 0

    async def _copy_lone_blocks(self) -> None:
        """In a full pool, writeback has to make room first."""
        store, index = self._store, self._index
        buckets, sound = np.flatnonzero(index.bucket_dirty != index.bucket_twins), store.sound_caches
        for slots, others in twins.copies_in_steps(index, buckets):
            lone = slots[others == NOWHERE]
            for at in range(0, len(lone), index.most_blocks):
                is_full = index.in_use() >= self._settings.cutoff_writeback_sync
                if is_full or not index.paired or store.sound_caches != sound:
                    return
                await self._write_anew(lone[at : at + index.most_blocks])
            await trio.lowlevel.checkpoint()

    async def _write_anew(self, slots: Slots) -> set[int]:
        """Of those that hold a dirty block now. Returns the slots whose block can be read from no copy."""
        slots = twins.with_flags(self._index, slots, WORD_DIRTY)
        fetch = Fetch(self._index, slots)
        await fetch.wait()
        await self._reclaim.store_blocks(copy_of(fetch, np.full(len(slots), LANE_OF_COPIES, np.int16)))
        return {slot for _, slot, _, _ in fetch.failures()}

    # Repair

    def _suspect(self, slot: int, code: int) -> None:
        if slot not in self._suspects and len(self._suspects) < MOST_SUSPECTS:
            self._suspects.add(slot)
            self._store.note_bad_block(slot, code)
            self._bell.ring()

    async def repair(self, slots: Slots) -> tuple[int, list[int]]:
        """Tests these copies of dirty blocks, and replaces the bad ones. Raises OSError.

        Returns how many it replaced, and the first slot of each block that has no good copy.
        """
        repaired, beyond_repair, step = 0, list[int](), self._index.most_blocks
        self._suspects.update(slots.tolist())
        try:
            for at in range(0, len(slots), step):
                count, unreadable = await self._repair(slots[at : at + step])
                repaired, beyond_repair = repaired + count, beyond_repair + unreadable
        finally:
            self._suspects.difference_update(slots.tolist())
        self.repaired_blocks += repaired
        if repaired:
            await self._store.log.commit()
        return repaired, beyond_repair

    async def _repair(self, slots: Slots) -> tuple[int, list[int]]:
        index = self._index
        slots = twins.with_flags(index, slots, twins.EITHER_COPY)
        generations = dict(zip(slots.tolist(), index.generations_of(slots).tolist(), strict=True))

        def still_there(chosen: Slots) -> Slots:
            same = index.generations_of(chosen) == [generations[slot] for slot in chosen.tolist()]
            return twins.with_flags(index, chosen[same], twins.EITHER_COPY)

        test = Fetch(index, slots, spurns_twins=True)
        await test.wait()
        bad = still_there(np.array([slot for _, slot, _, _ in test.failures()], np.uint32))
        if not len(bad):
            return 0, []
        firsts = np.where(twins.are_twins(index, bad), index.other_copies(bad), bad)
        unreadable = await self._write_anew(np.unique(firsts))
        bad = bad[~np.isin(firsts, list(unreadable))]
        # With no room for a new pair, the good copy goes on alone.
        await self._store.room(len(bad))
        index.shed(still_there(bad))
        return len(bad) - len(still_there(bad)), sorted(unreadable)
