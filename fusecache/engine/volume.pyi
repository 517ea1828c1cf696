from collections.abc import Awaitable, Callable, Sequence
from enum import IntEnum
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from fusecache.devices.core import Buffer, Op
from fusecache.devices.guard import Guard
from fusecache.engine.rangelock import RangeLock
from fusecache.policy.shards import Sampler
from fusecache.store.index import Index
from fusecache.store.patch import Patch
from fusecache.store.transfer import Append, Fetch, Listener, Purpose

COUNTER_BYTES: int

class Mode(IntEnum):
    WRITETHROUGH = 0
    WRITEBACK = 1
    WRITEAROUND = 2
    NONE = 3

class Route(IntEnum):
    CACHE = 0
    THROUGH = 1
    BYPASS = 2

class Origin(IntEnum):
    USER = 0
    PEEK = 1
    WARM = 2

class Obstacle(IntEnum):
    ORDINARY = 0
    TOO_LONG = 1
    BAD_BLOCK = 2
    BAD_BACKING = 3
    NO_ROOM = 4

class Counters(TypedDict):
    requests: int  # reads, writes and discards
    cache_hits: int  # these four count read requests
    cache_misses: int
    cache_bypass_hits: int
    cache_bypass_misses: int
    cache_miss_collisions: int
    hit_bytes: int  # each byte read counts in one of these three
    miss_bytes: int
    bypass_bytes: int
    written_bytes: int
    bypass_write_bytes: int
    discarded_bytes: int
    block_accesses: int  # blocks that reads and writes touched
    block_misses: int
    failed_requests: int
    latency_ns: list[int]  # the sum, by Op
    latency_bins: list[list[int]]  # by Op: bin i is up to 2**i microseconds, and the last has no bound

class Request(Listener):
    op: Op
    offset: int
    length: int
    buffer: Buffer | None
    start: int
    origin: Origin
    obstacle: Obstacle
    fetch: Fetch | None
    append: Append | None
    backing_error: int
    first: int
    end_block: int
    def __init__(
        self, op: Op, offset: int = 0, length: int = 0, buffer: Buffer | None = None, start: int = 0
    ) -> None: ...
    def finish(self, error: int) -> None: ...
    def defer(self) -> None: ...
    def end(self, error: int) -> None: ...
    def view(self) -> memoryview: ...

class AwaitedRequest(Request):
    error: int
    deferred: bool
    def wait(self) -> Awaitable[None]: ...

class Volume:
    backing: Guard
    index: Index | None
    device: int
    size_bytes: int
    mode: Mode
    sequential_cutoff: int
    free_run_percent: int
    cutoff_percent: int
    writes_freely: bool
    fills_barred: bool
    second: int
    changed_at: int
    on_dirty: Callable[[], None] | None
    writers: RangeLock
    backing_writers: RangeLock
    def __init__(self, backing: Guard, sampler: Sampler, counters: memoryview) -> None: ...
    def counts(self) -> Counters: ...
    @property
    def requests(self) -> int: ...
    def set_pins(self, ranges: Sequence[tuple[int, int]]) -> None: ...
    def start(self, request: Request) -> None: ...
    def route(self, request: Request) -> Route: ...
    def prepare_write(
        self,
        buffer: Buffer,
        start: int,
        first: int,
        count: int,
        purpose: Purpose,
        first_sectors: int = 0xFF,
        last_sectors: int = 0xFF,
    ) -> Append | None: ...
    def patch(self, offset: int, length: int, source: Buffer, start: int, index: Index | None) -> Patch: ...
    def mark_clean(self, slots: NDArray[np.uint32], generations: NDArray[np.uint32]) -> int: ...
    def wrote(self) -> None: ...
    def count_bypassed_write(self, request: Request) -> None: ...
    def cancel_fills(self, first: int, end: int) -> None: ...
    def unwatch(self, request: Request) -> None: ...
