"""Takes an image off a cache that has failed."""

import errno
import logging

from fusecache.engine.backing.cached import Cached
from fusecache.engine.backing.claim import ClaimKeeper
from fusecache.engine.backing.entry import Entry
from fusecache.engine.backing.intents import Intents
from fusecache.engine.writeback.writeback import Writeback
from fusecache.store.index import WORD_BLOCK
from fusecache.store.store import Store
from fusecache.turns import Turns

logger = logging.getLogger("fusecache")

RESCUE_EVERY_SECONDS = 10


class Fallback:
    def __init__(
        self, entry: Entry, cached: Cached, claim: ClaimKeeper, intents: Intents, writeback: Writeback
    ) -> None:
        self._entry, self._cached, self._claim = entry, cached, claim
        self._intents, self._writeback = intents, writeback
        self._turns, self._next_rescue = Turns(), 0

    async def working_store(self) -> Store | None:
        """Raises OSError if the cache has failed and cannot be done without."""
        if (store := self._cached.store) and store.failed:
            await self.leave_failed_cache()
        return self._cached.store

    async def leave_failed_cache(self, at_once: bool = False) -> None:
        """Goes on without the cache, once its dirty data is home. Raises OSError until then."""
        cached, volume = self._cached, self._cached.volume
        async with self._turns:
            if cached.store is None or not cached.store.failed:
                return
            if cached.dirty_bytes and (at_once or volume.second >= self._next_rescue):
                try:
                    await self._writeback.drain(None)
                except OSError:
                    self._next_rescue = volume.second + RESCUE_EVERY_SECONDS
            if cached.dirty_bytes or cached.count("lost_blocks"):
                raise OSError(errno.EIO, "the cache has failed, and holds dirty data")
            await self._claim.lower_trust(drained=True)
            volume.cancel_fills(0, WORD_BLOCK)
            volume.index = None
            self._claim.refuse_dirty()
            self._intents.forget()
            logger.warning("%s: going on without the failed cache", self._entry.name)
