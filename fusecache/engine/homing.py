"""Brings dirty blocks home to their backing device, safely. When and how fast is writeback's business."""

import errno
import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fusecache.devices.core import AwaitedIo, Buffer, Op
from fusecache.engine.ranges import Ranges
from fusecache.store.cache import first_error
from fusecache.store.geometry import BLOCK_BYTES, SECTOR_BYTES
from fusecache.store.index import WORD_BLOCK, WORD_DIRTY
from fusecache.store.store import Slots, Store
from fusecache.store.transfer import Fetch

if TYPE_CHECKING:
    from fusecache.engine.image import Image

WHOLE = 0xFF
MOST_ERRORS_TO_PROBE = 1024
DEVICE_GONE = (errno.ENODEV, errno.ENXIO, errno.ETIMEDOUT, errno.ESHUTDOWN, errno.ENOTCONN)


class HomingError(OSError):
    """Dirty data that could not be brought home. It stays dirty."""

    def __init__(self, code: int, reason: str, ranges: Ranges) -> None:
        super().__init__(code, reason)
        self.ranges = ranges

    def __str__(self) -> str:
        return f"{self.ranges}: {self.strerror}"


@dataclass(slots=True)
class _Written:
    first: int
    end: int
    slots: Slots
    generations: NDArray[np.uint32]
    stamp: int


class Homing:
    """One pass: any number of `write`s, also at once, and now and then a `settle`. Passes may overlap."""

    def __init__(self, image: "Image") -> None:
        self._image = image
        self._written: list[_Written] = []

    async def write(self, first: int, count: int) -> int:
        """Writes what is dirty now among `count` blocks (at most 4096), and returns the bytes written.

        Raises HomingError for what failed, after writing the rest.
        """
        image, end = self._image, first + count
        store = image.store
        if store is None:
            return 0
        try:
            await image.backing.ready()
        except OSError as error:
            raise self._error(error, first, end) from error
        await image.volume.backing_writers.acquire(first, end)
        try:
            return await self._write_held(store, first, end)
        except HomingError:
            raise
        except OSError as error:
            raise self._error(error, first, end) from error
        finally:
            image.volume.backing_writers.release(first, end)

    def _error(self, error: OSError, first: int, end: int) -> HomingError:
        start = first * BLOCK_BYTES
        ranges = Ranges([(start, min(end * BLOCK_BYTES, self._image.size_bytes) - start)])
        return HomingError(error.errno or errno.EIO, error.strerror or str(error), ranges)

    async def _write_held(self, store: Store, first: int, end: int) -> int:
        image, index = self._image, store.index
        slots, sectors, dirtied_at = index.dirty_run(image.volume.device, first, end)
        if not any(sectors):
            return 0
        generations = index.generations_of(slots)
        fetch = Fetch(index, slots)
        await fetch.wait()
        damaged = Ranges()
        for at, slot, _, code in fetch.failures() if fetch.error else ():
            sectors[at] = 0
            store.note_bad_block(slot, code)
            image.damage.note(first + at, slot)
            damaged.add((first + at) * BLOCK_BYTES, BLOCK_BYTES)
        # A crash must find these blocks dirty, not some older clean copy that the device no longer matches.
        await image.before_backing_write(store, first, end, position=dirtied_at)
        stamp, written = image.backing.stamp(), 0
        runs = [
            (start, min(length, image.size_bytes - first * BLOCK_BYTES - start))
            for start, length in _runs(sectors)
        ]
        transfers = await self._send(fetch.buffer, first, runs)
        code, failed = await first_error(transfers), Ranges()
        for io in transfers:
            if io.error:
                failed.add(io.offset, io.length)
                blocks = slice(io.start // BLOCK_BYTES, -(-(io.start + io.length) // BLOCK_BYTES))
                sectors[blocks] = bytes(blocks.stop - blocks.start)
                image.backing.complain("writeback", io.error, io.offset, io.length)
            else:
                written += io.length
        image.written_back_bytes += written
        done = np.frombuffer(sectors, np.uint8) != 0
        self._written.append(_Written(first, end, slots[done], generations[done], stamp))
        if code:
            raise HomingError(code, os.strerror(code), failed)
        if damaged:
            raise HomingError(errno.EBADMSG, "its only copy, in the cache, is damaged or unreadable", damaged)
        return written

    async def _send(self, buffer: Buffer, first: int, runs: list[tuple[int, int]]) -> list[AwaitedIo]:
        """A run that a live device refuses is sent again block by block, so that one bad spot fails alone."""
        device = self._image.backing.device

        def begin(start: int, length: int) -> AwaitedIo:
            return device.begin(Op.WRITE, first * BLOCK_BYTES + start, length, buffer, start)

        transfers = [begin(start, length) for start, length in runs if length > 0]
        code = await first_error(transfers)
        if not code or code in DEVICE_GONE or device.errors_in_a_row > MOST_ERRORS_TO_PROBE:
            return transfers
        retries = [io for io in transfers if not io.error or io.length <= BLOCK_BYTES]
        for io in transfers:
            if io.error and io.length > BLOCK_BYTES:
                end = io.start + io.length
                edges = [
                    io.start,
                    *range(io.start - io.start % BLOCK_BYTES + BLOCK_BYTES, end, BLOCK_BYTES),
                    end,
                ]
                retries += [begin(start, stop - start) for start, stop in pairwise(edges)]
        return retries

    async def settle(self) -> None:
        """Flushes the device, and marks clean what this pass has written and nobody has rewritten since.

        Raises HomingError if those writes may have been lost; they then have to be made again.
        """
        image = self._image
        written, self._written = self._written, []
        if not written:
            return
        try:
            await image.backing.flush()
        except OSError as error:
            raise self._lost(error, written) from error
        void = [run for run in written if run.stamp != image.backing.stamp()]
        for run in written:
            if (store := image.store) and run.stamp == image.backing.stamp():
                await self._mark_clean(store, run)
        if void:
            raise self._lost(OSError(errno.EIO, "the device may have dropped unflushed writes"), void)

    def _lost(self, error: OSError, runs: list[_Written]) -> HomingError:
        ranges = Ranges(each for run in runs for each in self._error(error, run.first, run.end).ranges)
        return HomingError(error.errno or errno.EIO, error.strerror or str(error), ranges)

    async def _mark_clean(self, store: Store, run: _Written) -> None:
        image, index, lock = self._image, store.index, self._image.volume.backing_writers
        for at in range(0, len(run.slots), 512):
            slots = run.slots[at : at + 512]
            await store.room(len(slots))
            if run.stamp != image.backing.stamp():
                return
            slots = slots[index.generations_of(slots) == run.generations[at : at + 512]]
            if lock.overlaps(run.first, run.end):
                # Whoever writes there now relies on these blocks staying dirty.
                blocks = (index.slot_words[slots] & np.uint64(WORD_BLOCK)).tolist()
                slots = slots[np.array([not lock.overlaps(block, block + 1) for block in blocks], bool)]
            cleaned = index.set_flag(slots, WORD_DIRTY, False)
            image.cleaned_blocks += cleaned
            image.rewritten_blocks += min(512, len(run.slots) - at) - cleaned


def _runs(sectors: bytearray) -> Iterator[tuple[int, int]]:
    """(start, length) in bytes of each run of valid sectors, given each block's mask of them."""
    if sectors.count(WHOLE) == len(sectors):
        yield 0, len(sectors) * BLOCK_BYTES
        return
    valid = np.unpackbits(np.frombuffer(bytes(sectors), np.uint8), bitorder="little")
    edges = (np.flatnonzero(np.diff(valid, prepend=0, append=0)) * SECTOR_BYTES).tolist()
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        yield start, end - start
