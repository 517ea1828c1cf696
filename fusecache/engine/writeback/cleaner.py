"""Brings dirty blocks home to their backing device, safely. When and how fast is writeback's business."""

import errno
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from weakref import WeakSet

import numpy as np
import trio
from numpy.typing import NDArray

from fusecache.devices.core import AwaitedIo, Buffer, Op
from fusecache.engine.backing.backing import Backing
from fusecache.engine.backing.barrier import Barrier
from fusecache.engine.backing.cached import Cached
from fusecache.engine.backing.damage import Damage
from fusecache.engine.ranges import Ranges
from fusecache.store.cache import first_error
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES, WHOLE
from fusecache.store.store import VISIT_SLOTS, Slots, Store
from fusecache.store.transfer import Fetch

MOST_ERRORS_TO_PROBE = 1024
WRITES_PER_STEP = 8  # are marked clean before requests get their turn
DEVICE_GONE = (errno.ENODEV, errno.ENXIO, errno.ETIMEDOUT, errno.ESHUTDOWN, errno.ENOTCONN)

Span = tuple[int, int]  # of blocks: the first, and the one after the last
Extent = tuple[int, int, int]  # in bytes: offset on the device, length, and start in the buffer


class CleaningError(OSError):
    """Dirty data that could not be brought home. It stays dirty."""

    def __init__(self, code: int, reason: str, ranges: Ranges) -> None:
        super().__init__(code, reason)
        self.ranges = ranges

    def __str__(self) -> str:
        return f"{self.ranges}: {self.strerror}"

    @classmethod
    def of_all(cls, errors: Sequence["CleaningError"]) -> "CleaningError":
        ranges = Ranges(each for error in errors for each in error.ranges)
        return cls(errors[0].errno or errno.EIO, errors[0].strerror or "", ranges)


@dataclass(eq=False)
class _Written:
    spans: list[Span]
    slots: Slots
    generations: NDArray[np.uint32]
    losses: int  # of the device, before the write
    is_spoilt: bool = False


Unsettled = list[_Written]  # what one pass has written, and has yet to mark clean


class Cleaner:
    """A pass is any number of writes, also at once, and now and then a `settle`. Passes may overlap."""

    def __init__(self, cached: Cached, backing: Backing, barrier: Barrier, damage: Damage) -> None:
        self._cached, self._backing, self._barrier, self._damage = cached, backing, barrier, damage
        self._volume = cached.volume
        self.written_bytes = 0
        self.cleaned_blocks = self.rewritten_blocks = 0  # of those written
        self._unsettled = WeakSet[_Written]()  # of all passes

    def spoil(self, first: int, end: int) -> None:
        """A write that failed there may have garbled what was brought home, which then stays dirty."""
        for written in self._unsettled:
            written.is_spoilt |= any(low < end and first < high for low, high in written.spans)

    async def clean_block(self, block: int) -> None:
        unsettled = Unsettled()
        await self.write_runs([(block, 1)], unsettled)
        await self.settle(unsettled)

    async def write_runs(self, runs: Iterable[tuple[int, int]], unsettled: Unsettled) -> int:
        """Writes, all at once, what is dirty now in these disjoint runs of (first block, count).

        Returns the bytes written. Raises CleaningError for what failed, after writing the rest.
        """
        lock = self._volume.backing_writers
        spans = [(first, first + count) for first, count in runs]
        try:
            await self._backing.opened()
        except OSError as error:
            raise self._error(error, spans) from error
        written, errors = 0, []
        while spans:
            # Waiting for one range while holding another could deadlock.
            await lock.acquire(*spans[0])
            held, waiting = spans[:1], list[Span]()
            for span in spans[1:]:
                (held if lock.try_acquire(*span) else waiting).append(span)
            try:
                written += await self._write_held(held, unsettled)
            except OSError as error:
                errors.append(error if isinstance(error, CleaningError) else self._error(error, held))
            finally:
                for span in held:
                    lock.release(*span)
            spans = waiting
        if errors:
            raise CleaningError.of_all(errors)
        return written

    def _error(self, error: OSError, spans: Iterable[Span]) -> CleaningError:
        ranges = Ranges((first * BLOCK_BYTES, (end - first) * BLOCK_BYTES) for first, end in spans)
        ranges.remove(self._volume.size_bytes, BLOCK_BYTES)
        return CleaningError(error.errno or errno.EIO, error.strerror or str(error), ranges)

    async def _write_held(self, spans: list[Span], unsettled: Unsettled) -> int:
        store = self._cached.store
        if store is None:
            return 0
        slots, sectors, dirtied_at = store.index.flagged(self._volume.device_id, spans)
        if not any(sectors):
            return 0
        generations = store.index.generations_of(slots)
        fetch = Fetch(store.index, slots)
        await fetch.wait()
        errors = [self._leave_out_damaged(store, fetch, spans, sectors)] if fetch.error else []
        # A crash must find these blocks dirty, not some older clean copy that the device no longer matches.
        await self._barrier.before_write(store, spans, position=dirtied_at)
        losses, written = self._backing.device.all_losses(), 0
        for io in await self._send(fetch.buffer, _extents(spans, sectors, self._volume.size_bytes)):
            if io.error:
                blocks = slice(io.start // BLOCK_BYTES, -(-(io.start + io.length) // BLOCK_BYTES))
                sectors[blocks] = bytes(blocks.stop - blocks.start)
                self._backing.complain("writeback", io.error, io.offset, io.length)
                errors.insert(
                    0, CleaningError(io.error, os.strerror(io.error), Ranges([(io.offset, io.length)]))
                )
            else:
                written += io.length
        self.written_bytes += written
        if 0 in sectors:
            done = np.frombuffer(sectors, np.uint8) != 0
            slots, generations = slots[done], generations[done]
        unsettled.append(_Written(spans, slots, generations, losses))
        self._unsettled.add(unsettled[-1])
        if errors:
            raise CleaningError.of_all(errors)
        return written

    def _leave_out_damaged(
        self, store: Store, fetch: Fetch, spans: list[Span], sectors: bytearray
    ) -> CleaningError:
        blocks, damaged = [block for span in spans for block in range(*span)], []
        for at, slot, _, code in fetch.failures():
            sectors[at] = 0
            store.note_bad_block(slot, code)
            self._damage.note(blocks[at], slot)
            damaged.append((blocks[at], blocks[at] + 1))
        return self._error(
            OSError(errno.EBADMSG, "its only copy, in the cache, is damaged or unreadable"), damaged
        )

    async def _send(self, buffer: Buffer, extents: Iterable[Extent]) -> list[AwaitedIo]:
        """What a live device refuses is sent again block by block, so that one bad spot fails alone."""
        device = self._backing.device
        transfers = [
            device.begin(Op.WRITE, offset, length, buffer, start) for offset, length, start in extents
        ]
        code = await first_error(transfers)
        if not code or code in DEVICE_GONE or device.errors_in_a_row > MOST_ERRORS_TO_PROBE:
            return transfers
        retries = [io for io in transfers if not io.error or io.length <= BLOCK_BYTES]
        for io in transfers:
            if io.error and io.length > BLOCK_BYTES:
                edges = [0, *range(BLOCK_BYTES - io.start % BLOCK_BYTES, io.length, BLOCK_BYTES), io.length]
                for start, end in pairwise(edges):
                    retries.append(
                        device.begin(Op.WRITE, io.offset + start, end - start, buffer, io.start + start)
                    )
        await first_error(retries)
        return retries

    async def settle(self, unsettled: Unsettled) -> None:
        """Flushes the device, and marks clean what this pass has written and nobody has rewritten since.

        Raises CleaningError if those writes may have been lost; they then have to be made again.
        """
        backing = self._backing
        written, unsettled[:] = unsettled[:], []
        if not written:
            return
        try:
            await backing.flush()
        except OSError as error:
            raise self._error(error, (span for each in written for span in each.spans)) from error
        void: list[Span] = []
        for position, each in enumerate(written, 1):
            if not await self._mark_clean(each):
                void += each.spans
            if position % WRITES_PER_STEP == 0:
                await trio.lowlevel.checkpoint()
        if void:
            raise self._error(OSError(errno.EIO, "the device may have dropped unflushed writes"), void)

    async def _mark_clean(self, written: _Written) -> bool:
        for at in range(0, len(written.slots), VISIT_SLOTS):
            slots, generations = (
                written.slots[at : at + VISIT_SLOTS],
                written.generations[at : at + VISIT_SLOTS],
            )
            if store := self._cached.store:
                await store.room(len(slots))
            if written.is_spoilt or written.losses != self._backing.device.all_losses():
                return False
            cleaned = self._volume.mark_clean(slots, generations)
            self.cleaned_blocks += cleaned
            self.rewritten_blocks += len(slots) - cleaned
        return True


def _extents(spans: list[Span], sectors: bytearray, size_bytes: int) -> Iterator[Extent]:
    """The runs of valid sectors, given each block's mask of them, up to the end of the image."""
    at = 0
    for first, end in spans:
        masks = sectors[at : at + end - first]
        if masks.count(WHOLE) == len(masks):
            runs: Iterable[tuple[int, int]] = ((0, len(masks) * BLOCK_BYTES),)
        else:
            runs = _runs_of_ones(int.from_bytes(masks, "little"))
        for start, stop in runs:
            offset = first * BLOCK_BYTES + start
            if offset < size_bytes:
                yield offset, min(stop - start, size_bytes - offset), at * BLOCK_BYTES + start
        at += end - first


def _runs_of_ones(bits: int) -> Iterator[tuple[int, int]]:
    while bits:
        lowest = bits & -bits
        carried = bits + lowest
        yield (lowest.bit_length() - 1) * SECTOR_BYTES, ((carried & -carried).bit_length() - 1) * SECTOR_BYTES
        bits &= carried
