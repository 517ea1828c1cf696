"""Keeps the host's claim on an image's backing device up to date."""

import logging
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace

from fusecache.engine.backing.cached import Cached
from fusecache.engine.backing.entry import Entry
from fusecache.engine.host.claims import Claim
from fusecache.engine.host.host import Host
from fusecache.text import printable
from fusecache.turns import Turns

logger = logging.getLogger("fusecache")


class ClaimKeeper:
    def __init__(self, entry: Entry, cached: Cached, host: Host, on_change: Callable[[], None]) -> None:
        self._entry, self._cached, self._host, self._on_change = entry, cached, host, on_change
        self._caches = cached.caches
        self.name = ""  # of the claim
        self.current = Claim(0)  # as last read or written
        self.failure: str | None = None  # why it could not be written last time
        self.admits_dirty = False
        self._turns = Turns()

    def adopt(self, name: str, claim: Claim | None) -> None:
        """Goes on from what the host has, unless it is this keeper's own work."""
        if name != self.name:
            self.name, self.current = name, claim or Claim(0)

    def _age(self) -> tuple[int, int]:
        """The losses and the generation that every later start of the working cache devices will find."""
        store, current = self._caches.store, self.current
        if store is None:
            return 0, 0
        losses, generation = (
            (current.losses, current.generation) if current.pool == store.superblock.token else (0, 0)
        )
        # A store that has failed may count a loss that reached none of its devices.
        return losses if store.failed else store.superblock.losses, max(
            generation, store.log.durable_generation
        )

    async def _write(self, **changes: Any) -> None:
        (losses, generation), marks = self._age(), self._entry.record.marks
        claim = replace(
            self.current,
            pool=self._caches.token,
            caches=tuple(printable(cache.location) for cache in self._caches if cache.present),
            losses=losses,
            generation=generation,
            under=marks.under if marks else "",
            image=self._entry.name if marks and marks.is_address else "",
            **changes,
        )
        if claim != self.current:
            await self._host.write_claim(self.name, claim)
            self.current = claim
        self.failure = None

    async def _write_if_possible(self, **changes: Any) -> None:
        try:
            await self._write(**changes)
        except OSError as error:
            self.failure = (
                f"cannot write to the state directory ({error.strerror}), so the loss of this cache would go "
                "unnoticed; set FUSECACHE_STATE_DIR to a writable place"
            )
            self._caches.warn_once(self.failure)

    async def renew(self, **changes: Any) -> None:
        async with self._turns:
            dirty = self.admits_dirty or self._cached.dirty_bytes > 0
            await self._write_if_possible(dirty=dirty, **changes)

    async def restore_trust(self) -> None:
        """Once a working cache has durably dropped all that the claim distrusts."""
        await self.renew(**({} if self._caches.have_failed else {"trust": "all", "samples": {}}))

    @property
    def says_clean(self) -> bool:
        """Then no block of the image is dirty, not even in the durable log."""
        return not (self.admits_dirty or self.current.dirty or self.failure or self._cached.dirty_bytes)

    def lacks_losses(self) -> bool:
        store = self._caches.store
        return store is not None and not store.failed and self.current.losses < store.superblock.losses

    async def note_losses(self) -> None:
        """Must precede whatever a cache device that has just failed would not know of, if it came back."""
        if self.lacks_losses():
            await self.renew()

    async def advance(self) -> None:
        """Makes every copy of the cache that was taken before now an old one. Raises OSError."""
        if store := self._cached.store:
            await store.log.advance()
            await self.renew()

    async def admit_dirty(self) -> bool:
        """Must precede dirty data. False while the host has a claim that a start would lose that data to."""
        if not self.admits_dirty:
            async with self._turns:
                await self._write_if_possible(dirty=True)
                self.admits_dirty = self.current.trust == "all" and (
                    self.current.dirty or self.current == Claim(0)
                )
                self._on_change()
        return self.admits_dirty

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
