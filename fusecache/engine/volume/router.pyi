from collections.abc import Sequence
from enum import IntEnum

from typing_extensions import disjoint_base

from fusecache.devices.guard import Guard
from fusecache.engine.volume.rangelock import RangeLock
from fusecache.engine.volume.request import Counters, Handler, Request
from fusecache.store.index import Index

class Mode(IntEnum):
    WRITETHROUGH = 0
    WRITEBACK = 1
    WRITEAROUND = 2
    NONE = 3

class Route(IntEnum):
    CACHE = 0
    THROUGH = 1
    BYPASS = 2

@disjoint_base
class Router(Handler):
    backing: Guard
    index: Index | None
    device_id: int
    size_bytes: int
    mode: Mode
    free_run_percent: int
    cutoff_percent: int
    writers: RangeLock
    backing_writers: RangeLock
    def __init__(self, backing: Guard, counters: memoryview) -> None: ...
    def counts(self) -> Counters: ...
    @property
    def requests(self) -> int: ...
    @property
    def backing_reads(self) -> int: ...
    def set_pins(self, ranges: Sequence[tuple[int, int]]) -> None: ...
    def route(self, request: Request) -> Route: ...
