"""An fsync of an image."""

from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.cached import Cached
from fusecache.engine.backing.claim import ClaimKeeper
from fusecache.engine.io.fallback import Fallback
from fusecache.engine.io.single import SingleCopies
from fusecache.engine.volume.request import Request


class Flushes:
    def __init__(
        self, cached: Cached, backing: Backing, claim: ClaimKeeper, fallback: Fallback, singles: SingleCopies
    ) -> None:
        self._singles = singles
        self._cached, self._backing, self._claim, self._fallback = cached, backing, claim, fallback
        cached.volume.begin_flush = self.begin

    def begin(self, request: Request) -> None:
        """An fsync that needs only a small commit takes no task. Any other is deferred to `flush`."""
        store = self._cached.store
        if store is None or self._backing.owes_fsync:
            request.defer()
            return

        volume = self._cached.volume
        position = volume.changed_at

        def done(is_durable: bool) -> None:
            if is_durable and not (self._claim.lacks_losses() or store.index.lacks_copies()):
                volume.synced_at = max(volume.synced_at, position)
                request.end(0)
            else:
                request.defer()

        store.log.drafts.commit(position, done)

    async def flush(self) -> None:
        store, pardons = self._cached.store, self._backing.pardons
        position = self._cached.volume.changed_at
        if store is not None and store.tail.committed < self._cached.volume.changed_at:
            try:
                await store.log.commit()
            except OSError:
                await self._fallback.leave_failed_cache()
        sent_home = await self._singles.send_home(position)
        await self._claim.note_losses()
        await self._backing.flush_for_fsync()
        # A write that has made up for a lost one meanwhile, or replaced a single copy, must be durable too.
        if pardons != self._backing.pardons or (sent_home and position != self._cached.volume.changed_at):
            await self.flush()
