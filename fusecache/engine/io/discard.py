"""Discards: ranges that read as zeros from then on, and give their space back unless they are to keep it.

While a discard is unanswered, the kernel holds back the image's writes and all requests of its loop device.
So one that meets a silent device is refused. What it has sent by then may still land, as after any failed
write, but never on newer data; and it sends nothing more.
"""

import contextlib
import errno
import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

import trio

from fusecache.devices.core import Buffer, Op
from fusecache.engine.io.direct import CacheFailedError, prepare, require_no_loss, require_working, send
from fusecache.engine.volume.request import Request
from fusecache.store.geometry import BLOCK_BYTES
from fusecache.store.index import WORD_BLOCK
from fusecache.store.store import Store

if TYPE_CHECKING:
    from fusecache.engine.image.image import Image

logger = logging.getLogger("fusecache")

MOST_BYTES_ZEROED_BY_WRITING = 16 << 20
MOST_BYTES_KEPT = 1 << 30  # the largest journal that mkfs.ext4 makes by itself
# The shortest and the longest step. Between them, a step is as long as the device does in LOOK_SECONDS.
HOLE_STEP_BYTES, WRITE_STEP_BYTES = (32 << 20, 1 << 30), (1 << 20, 16 << 20)
LOOK_SECONDS = 0.25
# The far end of the range that detaching, stopping and their like take among an image's writers.
LAST_BLOCK = (WORD_BLOCK - 1, WORD_BLOCK)


@dataclass
class Discards:
    """What the discards of one image share."""

    patience_seconds: float | None = None  # with a silent device; None where nobody waits behind them
    overdue: int = 0  # those that were refused, and still wait for the device


async def discard(image: "Image", request: Request) -> None:
    """Whole blocks are zeroed on the backing device; the edges are ordinary writes of zeros.

    A request that comes with a buffer is to keep its space, so all its zeros are written.
    """
    if image.read_only:
        raise OSError(errno.EROFS, "the backing device is read-only")
    if image.discards.overdue:
        raise OSError(errno.ETIMEDOUT, "the device has yet to answer an earlier discard")
    offset, end = request.offset, request.offset + request.length
    inner_start = min(offset + -offset % BLOCK_BYTES, end)
    inner_end = max(end if end == image.size_bytes else end - end % BLOCK_BYTES, inner_start)
    await _Discard(image, request, inner_start, inner_end).run()
    # These come last, since they cannot be refused halfway: they might land on a later write.
    for start, stop in ((offset, inner_start), (inner_end, end)):
        if start < stop:
            await image.write_zeros(start, stop - start)


class _Discard:
    """Of whole blocks."""

    def __init__(self, image: "Image", request: Request, start: int, end: int) -> None:
        self._image, self._request, self._start, self._end = image, request, start, end
        self._keeps_space = request.buffer is not None
        self._blocks = start // BLOCK_BYTES, -(-end // BLOCK_BYTES)
        self._held: tuple[int, int] | None = None  # among the image's writers
        self._bars_writeback = self._is_refused = False
        self._watching = trio.CancelScope()

    async def run(self) -> None:
        patience, failure = self._image.discards.patience_seconds, None
        if patience is None:
            await self._work()
            return
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._watch, patience)
            try:
                await self._probe()
                await self._work()
            except OSError as error:  # which the nursery would wrap in a group
                failure = error
            finally:
                self._watching.cancel()
                self._image.discards.overdue -= self._is_refused
        if failure:
            raise failure

    async def _watch(self, patience_seconds: float) -> None:
        """Counts its looks and not the time, so that a server that was stopped does not blame the device."""
        device, silent_looks = self._image.backing.device, 0
        with self._watching:
            while silent_looks * LOOK_SECONDS < patience_seconds:
                writes = device.writes_ended
                await trio.sleep(LOOK_SECONDS)
                silent_looks = silent_looks + 1 if device.writes_ended == writes else 0
            if not self._watching.cancel_called:
                self._refuse()

    def _refuse(self) -> None:
        image, writers = self._image, self._image.volume.writers
        self._is_refused = True
        image.discards.overdue += 1
        # Later writes may enter the cache, as none can reach the device there before our zeros have.
        if self._held and self._bars_writeback and writers.try_acquire(*LAST_BLOCK):
            writers.release(*self._held)
            self._held = LAST_BLOCK
        logger.warning("%s: refusing discards until %s answers", image.name, image.location)
        self._request.finish(errno.EIO)

    def _require_wanted(self) -> None:
        if self._is_refused:
            raise OSError(errno.ETIMEDOUT, "the discard has been refused")

    async def _probe(self) -> None:
        """A device that hangs already must not cost the range its clean blocks."""
        backing = self._image.backing
        await backing.ready()
        # Zeros may mend a sector that cannot be read, so only a device that has been given up is spared them.
        with contextlib.suppress(OSError):
            await backing.device.read(self._request.first * BLOCK_BYTES, 1)
        if backing.device.overdue:
            raise OSError(errno.ETIMEDOUT, "the backing device does not answer")
        self._require_wanted()

    async def _work(self) -> None:
        image = self._image
        await image.backing.ready()
        if self._request.length > MOST_BYTES_ZEROED_BY_WRITING and not image.backing.zeroes_cheaply:
            raise OSError(errno.EOPNOTSUPP, "the backing device cannot zero a range without writing it")
        if self._request.length > MOST_BYTES_KEPT and self._keeps_space:
            raise OSError(errno.EOPNOTSUPP, "the caller can write that many zeros without holding up others")
        if self._start == self._end:
            return
        await image.volume.writers.acquire(*self._blocks)
        self._held = self._blocks
        try:
            try:
                await self._zero(await image.working_store())
            except CacheFailedError:
                await self._zero(await image.working_store())
            image.backing.forgive(self._start, self._end - self._start)
        finally:
            image.volume.wrote()
            image.volume.writers.release(*self._held)

    async def _zero(self, store: Store | None) -> None:
        """A range may span terabytes, so it takes no intents: its clean blocks are dropped durably
        beforehand, and no fill gets in until the device has been flushed.
        """
        image, volume = self._image, self._image.volume
        if store is None:
            await self._send_zeros(flush=False)
            return
        await volume.backing_writers.acquire(*self._blocks)
        self._bars_writeback = True
        try:
            self._require_wanted()
            volume.cancel_fills(*self._blocks)
            spared = await image.drop_clean(self._start, self._end - self._start)
            await prepare(image, store, *self._blocks, position=store.tail.head)
            try:
                await self._send_zeros(flush=True)
            except BaseException:
                image.backing.spoilings += 1
                image.backing.bar_fills()
                raise
            self._watching.cancel()  # a refusal from here on would let in writes that are then dropped
            if spared:
                await store.visit(volume.device_id, *self._blocks, store.index.drop_slots)
                require_working(store)
        finally:
            self._bars_writeback = False
            volume.backing_writers.release(*self._blocks)

    async def _send_zeros(self, flush: bool) -> None:
        """Goes in steps, by which a slow device differs from a silent one."""
        image, at, end = self._image, self._start, self._end
        losses = image.backing.device.all_losses()
        shortest, longest = WRITE_STEP_BYTES if self._keeps_space else HOLE_STEP_BYTES
        op, zeros = (Op.WRITE, Buffer(min(longest, end - at))) if self._keeps_space else (Op.ZERO, None)
        step = shortest
        while at < end:
            self._require_wanted()
            length, began = min(step, end - at), trio.current_time()
            await send(image, op, at, length, zeros, flush=flush and at + length == end)
            was_quick = trio.current_time() - began < LOOK_SECONDS
            at, step = at + length, min(2 * step, longest) if was_quick else max(step // 2, shortest)
        self._require_wanted()
        require_no_loss(image, losses)
