"""Keeps the host's claim on an image's backing device up to date."""

import logging
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from fusecache.engine.backing.cached import Cached
from fusecache.engine.backing.entry import Entry
from fusecache.engine.host.host import Claim, Host
from fusecache.text import printable
from fusecache.turns import Turns

logger = logging.getLogger("fusecache")


class ClaimKeeper:
    def __init__(self, entry: Entry, cached: Cached, host: Host, on_change: Callable[[], None]) -> None:
        self._entry, self._cached, self._host, self._on_change = entry, cached, host, on_change
        self._caches = cached.caches
        self.current = Claim(0)  # as last read or written
        self.admits_dirty = False
        self._turns = Turns()

    def _losses(self) -> int:
        """A store that has failed may count a loss that reached none of its devices."""
        store = self._caches.store
        if store and store.failed:
            return self.current.losses if self.current.pool == store.superblock.token else 0
        return store.superblock.losses if store else 0

    async def _write(self, **changes: Any) -> None:
        claim = replace(
            self.current,
            pool=self._caches.token,
            caches=tuple(printable(cache.location) for cache in self._caches if cache.present),
            losses=self._losses(),
            **changes,
        )
        if claim != self.current:
            await self._host.write_claim(self._entry.identity, claim)
            self.current = claim

    async def _write_if_possible(self, **changes: Any) -> None:
        try:
            await self._write(**changes)
        except OSError as error:
            self._caches.warn_once(
                f"cannot write to the state directory ({error.strerror}), so the loss of this cache would go "
                "unnoticed; set FUSECACHE_STATE_DIR to a writable place"
            )

    async def renew(self, **changes: Any) -> None:
        async with self._turns:
            dirty = self.admits_dirty or self._cached.dirty_bytes > 0
            await self._write_if_possible(dirty=dirty, **changes)

    async def note_losses(self) -> None:
        """Must precede whatever a cache device that has just failed would not know of, if it came back."""
        if self.current.losses < self._losses():
            await self.renew()

    async def admit_dirty(self) -> None:
        """Must precede dirty data."""
        if not self.admits_dirty:
            async with self._turns:
                await self._write_if_possible(dirty=True)
                self.admits_dirty = True
                self._on_change()

    def refuse_dirty(self) -> None:
        self.admits_dirty = False
        self._on_change()

    async def withdraw(self) -> None:
        """Says that the backing device is complete, if it is."""
        async with self._turns:
            if (
                self._cached.dirty_bytes
                or self._cached.volume.writers.held
                or not (self.admits_dirty or self.current.dirty)
            ):
                return
            self.refuse_dirty()
            await self._caches.save()
            await self._write_if_possible(dirty=False)

    async def lower_trust(self, *, drained: bool) -> None:
        """Must precede writes to the backing device that a failed cache cannot record. Raises OSError."""
        async with self._turns:
            if drained:
                await self._write(trust="nothing", dirty=False, samples={})
            elif self.current.trust != "nothing":
                await self._write(trust="dirty", samples=self._entry.record.samples)
