"""Hands each deferred request to the part that can finish it."""

from fusecache.devices.core import Buffer, Op
from fusecache.engine.io.discard import Discards
from fusecache.engine.io.flushes import Flushes
from fusecache.engine.io.reads import Reads
from fusecache.engine.io.running import run, see_through
from fusecache.engine.io.writes import Writes
from fusecache.engine.volume.request import AwaitedRequest, Obstacle, Origin, Request
from fusecache.engine.volume.volume import Volume
from fusecache.store.geometry import BLOCK_BYTES

LONGEST_REQUEST_BYTES = 1 << 20


class Dispatch:
    def __init__(
        self, volume: Volume, reads: Reads, writes: Writes, discards: Discards, flushes: Flushes
    ) -> None:
        self._volume, self._reads, self._writes = volume, reads, writes
        self._discards, self._flushes = discards, flushes

    async def run(self, request: AwaitedRequest, origin: Origin = Origin.USER) -> AwaitedRequest:
        """Starts a request, and waits for its end. Raises OSError."""
        return await run(self._volume, request, origin, self._work)

    async def resume(self, request: Request) -> None:
        """Sees a deferred request to its end."""
        await see_through(request, self._work)

    async def _work(self, request: Request) -> None:
        if request.obstacle == Obstacle.TOO_LONG:
            await self._split(request)
        elif request.op == Op.READ:
            await self._reads.resume(request)
        elif request.op == Op.WRITE:
            await self._writes.resume(request)
        elif request.op == Op.ZERO:
            await self._discards.resume(request)
        else:
            await self._flushes.flush()

    async def _split(self, request: Request) -> None:
        if request.op == Op.READ:
            request.buffer, request.start = Buffer.empty(request.length), 0
        at, whole = 0, request.view()
        while at < request.length:
            length = min(request.length - at, LONGEST_REQUEST_BYTES - (request.offset + at) % BLOCK_BYTES)
            part = AwaitedRequest(request.op, request.offset + at, length, request.buffer, request.start + at)
            await self.run(part, request.origin)
            if request.op == Op.READ:
                whole[at : at + length] = part.view()
            at += length
