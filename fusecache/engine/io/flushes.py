"""An fsync of an image."""

from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.cached import Cached
from fusecache.engine.backing.claim import ClaimKeeper
from fusecache.engine.io.fallback import Fallback
from fusecache.engine.volume.request import Request


class Flushes:
    def __init__(self, cached: Cached, backing: Backing, claim: ClaimKeeper, fallback: Fallback) -> None:
        self._cached, self._backing, self._claim, self._fallback = cached, backing, claim, fallback
        cached.volume.begin_flush = self.begin

    def begin(self, request: Request) -> None:
        """An fsync that needs only a small commit takes no task. Any other is deferred to `flush`."""
        store = self._cached.store
        if store is None or self._backing.owes_fsync:
            request.defer()
            return

        def done(is_durable: bool) -> None:
            if is_durable and not self._claim.lacks_losses():
                request.end(0)
            else:
                request.defer()

        store.log.drafts.commit(self._cached.volume.changed_at, done)

    async def flush(self) -> None:
        store, pardons = self._cached.store, self._backing.pardons
        if store is not None and store.tail.committed < self._cached.volume.changed_at:
            try:
                await store.log.commit()
            except OSError:
                await self._fallback.leave_failed_cache()
        await self._claim.note_losses()
        await self._backing.flush_for_fsync()
        if pardons != self._backing.pardons:
            await self.flush()  # a write has made up for a lost one meanwhile, and must be durable too
