"""Lists the dirty data that cannot be read."""

import logging

import numpy as np

from fusecache.engine.backing.cached import Cached
from fusecache.engine.backing.entry import Entry
from fusecache.engine.ranges import Ranges
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_DIRTY, WORD_LOST
from fusecache.store.store import Store
from fusecache.units import format_range

logger = logging.getLogger("fusecache")

MOST_LOGGED = 16
MOST_LISTED = 65536


class Damage:
    """A damaged block is not marked as such on disk: every read tries it again, as the fault may pass."""

    def __init__(self, entry: Entry, cached: Cached) -> None:
        self._entry, self._cached, self._volume = entry, cached, cached.volume
        self._slots: dict[int, tuple[int, int]] = {}  # block: (slot, its bucket's generation)
        self._lost = np.empty(0, np.int64)

    def _place(self, store: Store, slot: int) -> tuple[int, int]:
        return slot, int(store.index.bucket_generation[slot >> store.index.bucket_shift])

    def note(self, block: int, slot: int) -> None:
        if block not in self._slots and len(self._slots) < MOST_LOGGED and not self._volume.backing.abandoned:
            where = format_range(block * BLOCK_BYTES, BLOCK_BYTES)
            logger.error("%s: the dirty data at %s is damaged or unreadable", self._entry.name, where)
        if (store := self._cached.store) and len(self._slots) < MOST_LISTED:
            self._slots[block] = self._place(store, slot)

    def damaged(self) -> Ranges:
        """The dirty blocks found bad since the start, and neither overwritten nor written home since."""
        store, device = self._cached.store, self._volume.device_id
        self._slots = {
            block: place
            for block, place in self._slots.items()
            if store
            and store.index.slot_of(device, block) == place[0]
            and self._place(store, place[0]) == place
            and int(store.index.slot_words[place[0]]) & WORD_DIRTY
        }
        return Ranges.of_blocks(np.array(list(self._slots), np.int64), self._volume.size_bytes)

    async def find_lost(self) -> None:
        if self._cached.count("lost_blocks"):
            self._lost = await self._cached.blocks_with(WORD_LOST)

    def lost(self) -> Ranges:
        """The blocks that were dirty on a cache device that is gone, and have not been overwritten."""
        store, device = self._cached.store, self._volume.device_id
        count = self._cached.count("lost_blocks")
        if store is None or not count:
            return Ranges()
        if count != len(self._lost):
            self._lost = self._lost[store.index.have_flag(device, self._lost, WORD_LOST)]
        return Ranges.of_blocks(self._lost, self._volume.size_bytes)
