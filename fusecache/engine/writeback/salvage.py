"""Gives up, when told to, the dirty data that cannot be read or brought home."""

import logging

import numpy as np

from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.cached import ONLY_COPY, Cached, blocks_of
from fusecache.engine.backing.entry import Entry
from fusecache.engine.backing.modified import Modified
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.holding import holding
from fusecache.engine.writeback.cleaner import Cleaner, CleaningError, Unsettled
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_BLOCK, WORD_DIRTY
from fusecache.store.transfer import Fetch

logger = logging.getLogger("fusecache")

STEP_BLOCKS = 256


class Salvage:
    def __init__(
        self, entry: Entry, cached: Cached, backing: Backing, cleaner: Cleaner, modified: Modified
    ) -> None:
        self._entry, self._cached, self._backing, self._cleaner = entry, cached, backing, cleaner
        self._volume, self._modified = cached.volume, modified

    async def give_up_unreadable(self) -> Ranges:
        """Drops the dirty blocks that fail their checksum. Only for an image that nobody uses yet."""
        if not self._cached.dirty_bytes:
            return Ranges()
        return await self.give_up(await self._unreadable(0, WORD_BLOCK))

    async def _unreadable(self, first: int, end: int) -> Ranges:
        blocks, bad = np.sort(await self._cached.blocks_with(WORD_DIRTY, first, end)).tolist(), Ranges()
        for at in range(0, len(blocks), STEP_BLOCKS):
            if (index := self._volume.index) is None:
                break
            spans = [(block, block + 1) for block in blocks[at : at + STEP_BLOCKS]]
            fetch = Fetch(index, index.flagged(self._volume.device_id, spans)[0])
            await fetch.wait()
            for position, *_ in fetch.failures():
                bad.add(blocks[at + position] * BLOCK_BYTES, BLOCK_BYTES)
        return bad

    async def give_up_stranded(self, suspects: Ranges, readable_too: bool) -> Ranges:
        """Tries these ranges once more, with writers held off, and drops what still cannot go home,
        or only what cannot be read.
        """
        given_up = Ranges()
        for span in suspects:
            low, high = blocks_of(*span)
            for first in range(low, high, STEP_BLOCKS):
                end = min(first + STEP_BLOCKS, high)
                async with holding(self._volume.writers, first, end):
                    doomed = await (self._stranded if readable_too else self._unreadable)(first, end)
                    given_up.update(await self.give_up(doomed, quietly=True))
        await self._record(given_up)
        return given_up

    async def _stranded(self, first: int, end: int) -> Ranges:
        unsettled, failed = Unsettled(), Ranges()
        try:
            await self._cleaner.write_runs([(first, end - first)], unsettled)
        except CleaningError as error:
            failed = error.ranges
        try:
            await self._cleaner.settle(unsettled)
        except CleaningError as error:
            return Ranges([*failed, *error.ranges])
        return failed

    async def give_up(self, ranges: Ranges, quietly: bool = False) -> Ranges:
        """Drops all blocks in these ranges, and returns where dirty ones were."""
        found = [np.empty(0, np.int64)]
        for span in ranges:
            found.append(await self._cached.blocks_with(ONLY_COPY, *blocks_of(*span)))
            if len(found[-1]):
                self._modified.move()
            await self._cached.drop(*blocks_of(*span))
        given_up = Ranges.of_blocks(np.concatenate(found), self._volume.size_bytes)
        if given_up:
            # What failed writes left on the device shows from now on, and is not flushed.
            self._backing.bar_fills()
        if not quietly:
            await self._record(given_up)
        return given_up

    async def _record(self, given_up: Ranges) -> None:
        if given_up:
            logger.warning("%s: gave up the dirty data at %s", self._entry.name, given_up)
            await self._cached.caches.save_if_possible()
