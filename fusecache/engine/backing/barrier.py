"""What must be durable before a cached backing device is written."""

import contextlib

from fusecache.engine.backing.claim import ClaimKeeper
from fusecache.engine.backing.samples import Samples
from fusecache.engine.volume.volume import Volume
from fusecache.store.store import Store


class Barrier:
    def __init__(self, volume: Volume, samples: Samples, claim: ClaimKeeper) -> None:
        self._volume, self._samples, self._claim = volume, samples, claim

    async def before_write(
        self, store: Store, spans: list[tuple[int, int]], *, version: int = 0, position: int = 0
    ) -> None:
        """Makes durable the catalogue and the index up to these points, and all else that must come first."""
        await self._samples.keep_some_outside(spans)
        for span in spans:
            self._volume.cancel_fills(*span)
        version = max(version, self._samples.strike(spans))
        if store.catalogue.committed < version or store.tail.committed < position:
            with contextlib.suppress(OSError):
                await store.log.commit()
        await self._claim.note_losses()
        if store.failed:
            await self._claim.lower_trust(drained=False)
