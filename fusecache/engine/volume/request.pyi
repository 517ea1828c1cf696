from collections.abc import Awaitable
from enum import IntEnum
from typing import TypedDict, type_check_only

from typing_extensions import disjoint_base

from fusecache.devices.core import Buffer, Op
from fusecache.store.transfer import Append, Fetch, Listener

COUNTER_BYTES: int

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

@type_check_only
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
    backing_reads: int  # on behalf of requests
    backing_read_seeks: int  # those that did not start where the one before ended
    cache_readaheads: int  # those that took along more than was asked for
    readahead_bytes: int
    readahead_used_bytes: int
    latency_ns: list[int]  # the sum, by Op
    latency_bins: list[list[int]]  # by Op: bin i is up to 2**i microseconds, and the last has no bound

@disjoint_base
class Handler: ...

@disjoint_base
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

@disjoint_base
class AwaitedRequest(Request):
    error: int
    deferred: bool
    def wait(self) -> Awaitable[None]: ...
