"""Write intents: the regions in which the backing device may, after a crash, differ from clean blocks.

A region is marked in the log before a write goes there directly, and unmarked some seconds after the device
has been flushed. A start drops the clean blocks of all marked regions.
"""

import itertools

import trio

from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.cached import Cached
from fusecache.store.geometry import catalogue_pages
from fusecache.store.store import Store

REGION_BLOCKS = 256
REGIONS_AHEAD = 16  # of a stream, so that it waits for the log once in 16 MiB
LINGER_SECONDS = 3
INTENTS_PER_PAGE = 64
STALE_PER_STEP = 32


class Intents:
    def __init__(self, cached: Cached, backing: Backing) -> None:
        self._cached, self._backing = cached, backing
        self._marked: dict[int, tuple[int, int]] = {}  # region: (catalogue version, second of last use)
        self._dropping = 0

    def __bool__(self) -> bool:
        return bool(self._marked)

    async def mark(self, store: Store, first: int, end: int) -> int:
        """Returns the catalogue version that must be durable before the write. The caller holds the range."""
        catalogue, volume = store.catalogue, self._cached.volume
        regions = range(first // REGION_BLOCKS, (end - 1) // REGION_BLOCKS + 1)
        if any(region not in self._marked for region in regions):
            if len(catalogue.intents) >= INTENTS_PER_PAGE * catalogue_pages(store.superblock.logged_slots()):
                await self.clear(linger_seconds=0)
            if all(regions.start - behind in self._marked for behind in (1, 2, 3)):
                regions = range(regions.start, regions.stop + REGIONS_AHEAD)
        needed = 0
        for region in regions:
            if region not in self._marked:
                catalogue.set_intent(volume.device_id, region, True)
            version = self._marked[region][0] if region in self._marked else catalogue.version
            self._marked[region] = (version, volume.second)
            needed = max(needed, version)
        return needed

    async def clear(self, linger_seconds: int = LINGER_SECONDS) -> None:
        """Unmarks the regions that have been quiet for so long."""
        volume, backing = self._cached.volume, self._backing
        await self._drop_stale()
        horizon = volume.second - linger_seconds
        quiet = {
            region: entry
            for region, entry in self._marked.items()
            if entry[1] <= horizon
            and not volume.backing_writers.overlaps(region * REGION_BLOCKS, (region + 1) * REGION_BLOCKS)
        }
        if quiet:
            await backing.flush()
        for region, entry in quiet.items():
            # Each use makes a new entry, so the same object means that no write began meanwhile.
            if self._marked.get(region) is entry and not backing.stale and not self._dropping:
                del self._marked[region]
                self._cached.caches.catalogue.set_intent(volume.device_id, region, False)

    async def _drop_stale(self) -> None:
        """Failures can list ranges without end, so this lets requests in between."""
        stale = self._backing.stale
        for count in itertools.count(1):
            if not stale:
                return
            span = stale.pop()
            self._dropping += 1
            try:
                await self._cached.drop_clean(*span)
            except BaseException:
                stale.add(*span)
                raise
            finally:
                self._dropping -= 1
            if count % STALE_PER_STEP == 0:
                await trio.lowlevel.checkpoint()

    def forget(self) -> None:
        """Unmarks all regions, once the image has no clean blocks in them."""
        self._marked.clear()
        self._cached.caches.catalogue.clear_intents(self._cached.volume.device_id)
