"""What every trace format is turned into."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fusecache.sim.traces.rows import Integers, Mask
from fusecache.store.geometry import BLOCK_BYTES

ADDRESS_SPACE = 1 << 52
DISK_SPAN = 1 << 44
MOST_DISKS = ADDRESS_SPACE // DISK_SPAN
MOST_REQUEST_BYTES = 1 << 32


class Op(IntEnum):
    READ = 0
    WRITE = 1
    DISCARD = 2
    FLUSH = 3


class Requests(NamedTuple):
    """Arrays of one length. Time starts at 0 and never falls. Only a flush has a length of 0."""

    time_us: Integers
    op: NDArray[np.uint8]
    offset: Integers
    length: Integers

    def block_runs(self) -> tuple[Integers, Integers]:
        """The first block of each read and write, and how many it touches."""
        accesses = self.op <= Op.WRITE
        offset, length = self.offset[accesses], self.length[accesses]
        first = offset // BLOCK_BYTES
        return first, (offset + length - 1) // BLOCK_BYTES - first + 1


class Source(Protocol):
    """Where a batch came from."""

    def refuse(self, wrong: Mask, cause: Callable[[int], str]) -> None:
        """Raises TraceError for the first request that is wrong."""


class Assembler:
    """Puts the batches of one trace on one clock, and its disks side by side in one address space."""

    def __init__(self) -> None:
        self._disks: dict[str, int] = {}
        self._first_us: int | None = None
        self._latest_us = 0
        self._highest_end = 0

    def disk_number(self, name: str) -> int:
        return self._disks.setdefault(name, len(self._disks))

    def assemble(
        self,
        rows: Source,
        time_us: Integers,
        op: Integers,
        disk: Integers,
        offset: Integers,
        length: Integers,
    ) -> Requests:
        transfers = op != Op.FLUSH
        offset, length = offset * transfers, length * transfers
        self._check(rows, op, disk, offset + length, length)
        kept = (length > 0) | ~transfers
        offset += disk * DISK_SPAN
        return Requests(self._clock(time_us[kept]), op[kept].astype(np.uint8), offset[kept], length[kept])

    def _clock(self, time_us: Integers) -> Integers:
        if not len(time_us):
            return time_us
        if self._first_us is None:
            self._first_us = int(time_us[0])
        time_us = np.maximum.accumulate(np.maximum(time_us - self._first_us, self._latest_us))
        self._latest_us = int(time_us[-1])
        return time_us

    def _check(self, rows: Source, op: Integers, disk: Integers, end: Integers, length: Integers) -> None:
        rows.refuse(
            (length > MOST_REQUEST_BYTES) & (op != Op.DISCARD),
            lambda row: f"a read or write of {length[row]} bytes is over the limit of 4 GiB",
        )
        rows.refuse(end > ADDRESS_SPACE, lambda row: f"the request ends at byte {end[row]}, beyond 4 PiB")
        rows.refuse(
            disk >= MOST_DISKS,
            lambda _: f"a trace may cover up to {MOST_DISKS} disks or files, and this is one more; split it",
        )
        if len(self._disks) > 1:
            rows.refuse(
                (end > DISK_SPAN) | ((disk > 0) & (self._highest_end > DISK_SPAN)),
                lambda _: "in a trace of several disks, each may have up to 16 TiB; split the trace by disk",
            )
        self._highest_end = max(self._highest_end, int(end.max(initial=0)))
