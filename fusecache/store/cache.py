"""A cache device in use, and the copies of the log that lie on it."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from fusecache.devices.core import AwaitedIo, Buffer, CallbackIo, Device, Op
from fusecache.devices.guard import Guard
from fusecache.store.geometry import BLOCK_BYTES, DRAFT_PLACES, SUPERBLOCK_OFFSETS, data_offset
from fusecache.store.superblock import Label, Member, Ring, Superblock


class Cache:
    def __init__(self, member: Member, device: Device | None, label: Label | None = None) -> None:
        self.member = member
        self.device = Guard(device)
        self.failure: str | None = None  # while it is set, nothing is written to it
        self.leaving = False
        self.returning = False  # it had failed, and takes no data until its copy of the log has no gaps
        self.has_returned = False
        self.is_trimming = False
        self.generation = 0  # of the last superblock that this server has made durable on it
        self.damaged_superblocks = label.damaged_copies if label and member.adopts is None else 0
        self.write_order = label.write_order if label and member.adopts is None else SUPERBLOCK_OFFSETS
        self.flushed_writes = -1  # an earlier server may have left unflushed writes
        self.metadata_bytes = 0
        self.bad_reads = 0
        self.noted: dict[str, int] = {}  # how many of its faults the catalogue has, by kind

    @property
    def name(self) -> str:
        return self.member.name

    @property
    def location(self) -> str:
        return self.device.location or self.member.path

    @property
    def present(self) -> bool:
        return self.device.inner is not None

    @property
    def working(self) -> bool:
        return self.device.inner is not None and self.failure is None

    @property
    def buckets(self) -> slice:
        return slice(self.member.first_bucket, self.member.first_bucket + self.member.buckets)

    @property
    def state(self) -> str:
        if not self.working:
            return "failed" if self.present else "lost"
        if self.leaving:
            return "leaving"
        return "joining" if self.returning or self.member.state == "joining" else "active"

    @property
    def has_unflushed_writes(self) -> bool:
        return self.device.writes_ended != self.flushed_writes

    def flush(self, fail: Callable[["Cache", str], None], then: Callable[[], None]) -> None:
        """A device whose flush fails has failed."""
        writes = self.device.writes_ended

        def ended(error: int) -> None:
            if error:
                fail(self, f"a flush failed: {os.strerror(error)}")
            self.flushed_writes = writes
            then()

        self.device.submit(CallbackIo(ended, Op.FLUSH))


@dataclass(frozen=True)
class LogCopy:
    cache: Cache
    offset: int
    pages: int

    @classmethod
    def of(cls, ring: Ring, superblock: Superblock, caches: dict[int, Cache]) -> "LogCopy":
        size = superblock.bucket_bytes
        offset = data_offset(size) + ring.first_bucket * size
        return cls(caches[ring.member], offset, ring.buckets * superblock.bucket_blocks)

    def draft_places(self, log_start: int) -> list[int]:
        """As numbers of the pages that would lie there."""
        return [log_start + self.pages - 1 - back for back in range(DRAFT_PLACES)]

    def offset_of(self, number: int) -> int:
        return self.offset + number % self.pages * BLOCK_BYTES

    def begin(self, op: Op, number: int, pages: Buffer, first: int, count: int) -> list[AwaitedIo]:
        """Starts to move `count` pages, numbered from `number` on, at position `first` of a buffer."""
        transfers = []
        while count:
            run = min(count, self.pages - number % self.pages)
            offset, length = self.offset_of(number), run * BLOCK_BYTES
            transfers.append(self.cache.device.begin(op, offset, length, pages, first * BLOCK_BYTES))
            if op == Op.WRITE:
                self.cache.metadata_bytes += length
            number, first, count = number + run, first + run, count - run
        return transfers


async def first_error(transfers: list[AwaitedIo]) -> int:
    """Waits for all of them, and returns the errno of the first that failed, or 0."""
    error = 0
    for transfer in transfers:
        if not transfer.waiter.woken:
            await transfer.waiter.wait()
        error = error or transfer.error
    return error
