"""Dirty data that cannot be read or brought home: listing it, and giving it up when told to."""

import logging
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fusecache.engine.ranges import Ranges
from fusecache.engine.writeback.cleaner import Cleaner, CleaningError
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_BLOCK, WORD_DIRTY, WORD_LOST
from fusecache.store.store import Slots, Store
from fusecache.store.transfer import Fetch
from fusecache.units import format_range

if TYPE_CHECKING:
    from fusecache.engine.image.image import Image

logger = logging.getLogger("fusecache")

MOST_LOGGED = 16
MOST_LISTED = 65536
STEP_BLOCKS = 256


async def blocks_with(
    store: Store, device: int, flags: int, first: int = 0, end: int = WORD_BLOCK
) -> NDArray[np.int64]:
    """The numbers of a device's blocks that have one of these flags, in no order."""
    found = [np.empty(0, np.uint64)]

    def collect(slots: Slots) -> None:
        words = store.index.slot_words[slots]
        found.append(words[words & np.uint64(flags) != 0] & np.uint64(WORD_BLOCK))

    await store.visit(device, first, end, collect, changes=False)
    return np.concatenate(found).astype(np.int64)


class Damage:
    """A damaged block is not marked as such on disk: every read tries it again, as the fault may pass."""

    def __init__(self, image: "Image") -> None:
        self._image = image
        self._slots: dict[int, tuple[int, int]] = {}  # block: (slot, its bucket's generation)
        self._lost = np.empty(0, np.int64)

    def _place(self, store: Store, slot: int) -> tuple[int, int]:
        return slot, int(store.index.bucket_generation[slot >> store.index.bucket_shift])

    def note(self, block: int, slot: int) -> None:
        if (
            block not in self._slots
            and len(self._slots) < MOST_LOGGED
            and not self._image.backing.device.abandoned
        ):
            where = format_range(block * BLOCK_BYTES, BLOCK_BYTES)
            logger.error("%s: the dirty data at %s is damaged or unreadable", self._image.name, where)
        if (store := self._image.store) and len(self._slots) < MOST_LISTED:
            self._slots[block] = self._place(store, slot)

    def damaged(self) -> Ranges:
        """The dirty blocks found bad since the start, and neither overwritten nor written home since."""
        store, device = self._image.store, self._image.volume.device_id
        self._slots = {
            block: place
            for block, place in self._slots.items()
            if store
            and store.index.slot_of(device, block) == place[0]
            and self._place(store, place[0]) == place
            and int(store.index.slot_words[place[0]]) & WORD_DIRTY
        }
        return Ranges.of_blocks(np.array(list(self._slots), np.int64), self._image.size_bytes)

    async def find_lost(self) -> None:
        if (store := self._image.store) and self._image.holdings()["lost_blocks"]:
            self._lost = await blocks_with(store, self._image.volume.device_id, WORD_LOST)

    def lost(self) -> Ranges:
        """The blocks that were dirty on a cache device that is gone, and have not been overwritten."""
        store, device = self._image.store, self._image.volume.device_id
        count = self._image.holdings()["lost_blocks"]
        if store is None or not count:
            return Ranges()
        if count != len(self._lost):
            self._lost = self._lost[store.index.have_flag(device, self._lost, WORD_LOST)]
        return Ranges.of_blocks(self._lost, self._image.size_bytes)

    async def give_up_unreadable(self) -> Ranges:
        """Drops the dirty blocks that fail their checksum. Only for an image that nobody uses yet."""
        image, store = self._image, self._image.store
        if store is None or not image.dirty_bytes:
            return Ranges()
        blocks, bad = np.sort(await blocks_with(store, image.volume.device_id, WORD_DIRTY)), Ranges()
        for at in range(0, len(blocks), STEP_BLOCKS):
            step = blocks[at : at + STEP_BLOCKS].tolist()
            found = [
                (block, slot)
                for block in step
                if (slot := store.index.slot_of(image.volume.device_id, block)) is not None
            ]
            fetch = Fetch(store.index, np.array([slot for _, slot in found], np.uint32))
            await fetch.wait()
            for position, *_ in fetch.failures():
                bad.add(found[position][0] * BLOCK_BYTES, BLOCK_BYTES)
        return await self.give_up(bad)

    async def give_up_stranded(self, suspects: Ranges) -> Ranges:
        """Tries these ranges once more, with writers held off, and drops what still cannot go home."""
        lock, given_up = self._image.volume.writers, Ranges()
        for start, length in suspects:
            for first in range(start // BLOCK_BYTES, -(-(start + length) // BLOCK_BYTES), STEP_BLOCKS):
                end = min(first + STEP_BLOCKS, -(-(start + length) // BLOCK_BYTES))
                await lock.acquire(first, end)
                try:
                    for each in await self.give_up(await self._stranded(first, end), quietly=True):
                        given_up.add(*each)
                finally:
                    lock.release(first, end)
        await self._record(given_up)
        return given_up

    async def _stranded(self, first: int, end: int) -> Ranges:
        cleaner, failed = Cleaner(self._image), Ranges()
        try:
            await cleaner.write(first, end - first)
        except CleaningError as error:
            failed = error.ranges
        try:
            await cleaner.settle()
        except CleaningError as error:
            return Ranges([*failed, *error.ranges])
        return failed

    async def give_up(self, ranges: Ranges, quietly: bool = False) -> Ranges:
        """Drops all blocks in these ranges, and returns where dirty ones were."""
        image, store = self._image, self._image.store
        if store is None:
            return Ranges()
        found = [np.empty(0, np.int64)]
        for start, length in ranges:
            first, end = start // BLOCK_BYTES, -(-(start + length) // BLOCK_BYTES)
            found.append(await blocks_with(store, image.volume.device_id, WORD_DIRTY | WORD_LOST, first, end))
            await store.visit(image.volume.device_id, first, end, store.index.drop_slots)
        given_up = Ranges.of_blocks(np.concatenate(found), image.size_bytes)
        if given_up:
            # What failed writes left on the device shows from now on, and is not flushed.
            image.backing.bar_fills()
        if not quietly:
            await self._record(given_up)
        return given_up

    async def _record(self, given_up: Ranges) -> None:
        if given_up:
            logger.warning("%s: gave up the dirty data at %s", self._image.name, given_up)
            await self._image.pool.save_if_possible()
