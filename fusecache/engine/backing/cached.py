"""The blocks that the cache holds of one backing device."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fusecache.engine.caches.caches import Caches
from fusecache.engine.volume.volume import Volume
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES
from fusecache.store.index import WORD_BLOCK, WORD_DIRTY, WORD_LOST
from fusecache.store.store import Slots, Store
from fusecache.store.words import block_of

Holding = Literal["blocks", "dirty_sectors", "dirty_buckets", "pinned_blocks", "lost_blocks"]
ONLY_COPY = WORD_DIRTY | WORD_LOST


def blocks_of(offset: int, length: int) -> tuple[int, int]:
    """The first block that a range of bytes touches, and the one after the last."""
    return offset // BLOCK_BYTES, -(-(offset + length) // BLOCK_BYTES)


class Cached:
    def __init__(self, volume: Volume, caches: Caches) -> None:
        self.volume, self.caches = volume, caches

    @property
    def store(self) -> Store | None:
        """None while the device is not cached."""
        return None if self.volume.index is None else self.caches.store

    def count(self, what: Holding) -> int:
        index = self.volume.index
        return 0 if index is None else index.holdings(self.volume.device_id)[what]

    @property
    def dirty_bytes(self) -> int:
        return self.count("dirty_sectors") * SECTOR_BYTES

    @property
    def is_crowded(self) -> bool:
        """The throttle is on, and the pool is above its free-run level."""
        return self.volume.index is not None and self.volume.index.in_use() > self.volume.free_run_percent

    async def visit(self, first: int, end: int, action: Callable[[Slots], object]) -> None:
        if store := self.store:
            await store.visit(self.volume.device_id, first, end, action)

    async def drop(self, first: int = 0, end: int = WORD_BLOCK, sparing: int = 0) -> int:
        """Drops the blocks that have none of the flags in `sparing`. Returns how many stay."""
        spared = 0
        if store := self.store:
            index = store.index

            def drop(slots: Slots) -> None:
                nonlocal spared
                spared += index.drop_slots(slots, sparing)

            await self.visit(first, end, drop)
        return spared

    async def drop_clean(self, offset: int, length: int) -> int:
        """Returns how many blocks of the range stay, since the cache has their only copy."""
        return await self.drop(*blocks_of(offset, length), ONLY_COPY)

    async def blocks_with(self, flags: int, first: int = 0, end: int = WORD_BLOCK) -> NDArray[np.int64]:
        """The numbers of the blocks that have one of these flags, in no order."""
        found = [np.empty(0, np.uint64)]
        if store := self.store:
            index = store.index

            def collect(slots: Slots) -> None:
                words = index.slot_words[slots]
                found.append(block_of(words[words & np.uint64(flags) != 0]))

            await store.visit(self.volume.device_id, first, end, collect, changes=False)
        return np.concatenate(found).astype(np.int64)
