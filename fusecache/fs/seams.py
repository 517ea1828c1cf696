"""Joins the parts of a direct write that the kernel has cut inside a sector.

A request has at most 256 pages, so 1 MiB from a buffer that begins inside a page comes in two, and the second
only after the answer to the first. Each alone would fetch the rest of that sector from the backing device.
So the first one's last bytes are set aside, in memory that outlives a server, and go with the second.
Whatever else could tell that they are missing has them written first.
"""

import contextlib
import struct
from dataclasses import dataclass, field

import trio

from fusecache.devices.core import Op
from fusecache.engine.image.image import Image
from fusecache.engine.pool import Pool
from fusecache.engine.ranges import Ranges
from fusecache.engine.volume.request import Request
from fusecache.fs.failures import errno_for
from fusecache.fs.images import Images
from fusecache.store.geometry import SECTOR_BYTES

PATIENCE_SECONDS = 1  # for the second part
SLOT = struct.Struct(f"=?QQH{SECTOR_BYTES}s")  # in use, inode, offset, length, data


@dataclass(eq=False)
class Seam:
    """The first bytes of a sector. Once `is_due`, it is certain who will write them."""

    slot: memoryview
    image: Image
    offset: int
    data: bytes
    is_taken: bool = False  # by the second part
    is_due: trio.Event = field(default_factory=trio.Event)
    written: trio.Event = field(default_factory=trio.Event)

    def concerns(self, request: Request) -> bool:
        overlaps = self.offset - request.length < request.offset < self.offset + SECTOR_BYTES
        return overlaps or request.op == Op.FLUSH

    def goes_on_in(self, request: Request) -> bool:
        follows = request.op == Op.WRITE and request.offset == self.offset + len(self.data)
        return follows and not self.is_due.is_set()


class Seams:
    def __init__(self, pool: Pool, images: Images, memory: memoryview, nursery: trio.Nursery) -> None:
        self._pool, self._images, self._nursery = pool, images, nursery
        self._slots = [memory[at : at + SLOT.size] for at in range(0, len(memory) - SLOT.size, SLOT.size)]
        self.open: list[Seam] = []
        for slot in self._slots:
            is_used, inode, offset, length, data = SLOT.unpack(slot)
            if is_used and inode in images.by_inode:
                self.open.append(Seam(slot, images.at(inode), offset, data[:length]))
                nursery.start_soon(self._write_unless_taken, self.open[-1])

    def divert(self, image: Image, request: Request, is_cut: bool) -> bool:
        """Whether it sees to this request. One only ever waits for those that came before it."""
        earlier = [seam for seam in self.open if seam.image is image and seam.concerns(request)]
        first = next((seam for seam in earlier if seam.goes_on_in(request)), None)
        if first:
            first.is_taken = True
        for seam in earlier:
            seam.is_due.set()
        last = self._set_aside(image, request) if is_cut else None
        if earlier or last:
            others = [seam for seam in earlier if seam is not first]
            self._nursery.start_soon(self._serve, image, request, others, first, last)
        return bool(earlier or last)

    async def close(self, image: Image | None = None) -> None:
        """Returns once all that has been answered so far is in the engine."""
        seams = [seam for seam in self.open if image in (None, seam.image)]
        for seam in seams:
            seam.is_due.set()
        for seam in seams:
            await seam.written.wait()

    def give_up(self) -> None:
        """At a stop, whose verdict is to tell."""
        for seam in () if self._pool.abandoned else self.open:
            _lose(seam)

    def _set_aside(self, image: Image, request: Request) -> Seam | None:
        slot = next((slot for slot in self._slots if not slot[0]), None)
        if slot is None or image.store is None or image.settings.cache_mode != "writeback":
            return None
        end = request.offset + request.length
        data = bytes(request.view()[-(end % SECTOR_BYTES) :])
        SLOT.pack_into(slot, 0, False, self._images.inode_of(image), end - len(data), len(data), data)
        slot[0] = True
        self.open.append(Seam(slot, image, end - len(data), data))
        return self.open[-1]

    async def _serve(
        self, image: Image, request: Request, others: list[Seam], first: Seam | None, last: Seam | None
    ) -> None:
        for seam in others:
            await seam.written.wait()
        try:
            if first or last:
                body = request.view()[: request.length - (len(last.data) if last else 0)]
                await (self._write(first, body) if first else image.write(request.offset, body))
                request.finish(0)
            else:
                image.volume.start(request)
        except Exception as error:
            request.finish(errno_for(error))
        if last:
            await self._write_unless_taken(last)

    async def _write_unless_taken(self, seam: Seam) -> None:
        with trio.move_on_after(PATIENCE_SECONDS):
            await seam.is_due.wait()
        seam.is_due.set()
        if not seam.is_taken:
            with contextlib.suppress(OSError):
                await self._write(seam, b"")

    async def _write(self, seam: Seam, more: bytes | memoryview) -> None:
        try:
            await seam.image.write(seam.offset, seam.data + more)
        except Exception:
            if not self._pool.abandoned:  # else it is left to the next server
                _lose(seam)
                self._end(seam)
            raise
        self._end(seam)

    def _end(self, seam: Seam) -> None:
        seam.slot[0] = False
        self.open.remove(seam)
        seam.written.set()


def _lose(seam: Seam) -> None:
    seam.image.backing.lose(Ranges([(seam.offset, len(seam.data))]))
