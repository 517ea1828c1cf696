"""Keeps the host's claim on an image's backing device up to date."""

import logging
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from fusecache.engine.host.host import Claim
from fusecache.text import printable
from fusecache.turns import Turns

if TYPE_CHECKING:
    from fusecache.engine.image.image import Image

logger = logging.getLogger("fusecache")


class ClaimKeeper:
    def __init__(self, image: "Image") -> None:
        self._image = image
        self.current = Claim(0)  # as last read or written
        self.admits_dirty = False
        self._turns = Turns()

    def _losses(self) -> int:
        """A store that has failed may count a loss that reached none of its devices."""
        store = self._image.pool.store
        if store and store.failed:
            return self.current.losses if self.current.pool == store.superblock.token else 0
        return store.superblock.losses if store else 0

    async def _write(self, **changes: Any) -> None:
        image = self._image
        claim = replace(
            self.current,
            pool=image.pool.token,
            caches=tuple(printable(cache.location) for cache in image.pool.caches if cache.present),
            losses=self._losses(),
            **changes,
        )
        if claim != self.current:
            await image.pool.host.write_claim(image.identity, claim)
            self.current = claim

    async def _write_if_possible(self, **changes: Any) -> None:
        try:
            await self._write(**changes)
        except OSError as error:
            self._image.pool.warn_once(
                f"cannot write to the state directory ({error.strerror}), so the loss of this cache would go "
                "unnoticed; set FUSECACHE_STATE_DIR to a writable place"
            )

    async def renew(self, **changes: Any) -> None:
        async with self._turns:
            dirty = self.admits_dirty or self._image.dirty_bytes > 0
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
                self._image.configure()

    async def withdraw(self) -> None:
        """Says that the backing device is complete, if it is."""
        image = self._image
        async with self._turns:
            if (
                image.dirty_bytes
                or image.volume.writers.held
                or not (self.admits_dirty or self.current.dirty)
            ):
                return
            self.admits_dirty = False
            image.configure()
            await image.pool.save()
            await self._write_if_possible(dirty=False)

    async def lower_trust(self, *, drained: bool) -> None:
        """Must precede writes to the backing device that a failed cache cannot record. Raises OSError."""
        async with self._turns:
            if drained:
                await self._write(trust="nothing", dirty=False, samples={})
            elif self.current.trust != "nothing":
                await self._write(trust="dirty", samples=self._image.record.samples)
