from collections.abc import Callable
from typing import final

import numpy as np
from numpy.typing import NDArray

from fusecache.devices.core import Buffer
from fusecache.devices.guard import Guard
from fusecache.engine.volume.reader import Reader
from fusecache.engine.volume.request import Request
from fusecache.policy.shards import Sampler
from fusecache.store.index import Index
from fusecache.store.patch import Patch
from fusecache.store.transfer import Append, Purpose

@final
class Volume(Reader):
    sequential_cutoff: int
    writes_freely: bool
    second: int
    changed_at: int
    wrote_at_ns: int
    synced_at: int
    on_dirty: Callable[[], None] | None
    begin_flush: Callable[[Request], None]
    def __init__(self, backing: Guard, sampler: Sampler, counters: memoryview) -> None: ...
    def start(self, request: Request) -> None: ...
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
    def wrote(self, needs_commit: bool) -> None: ...
    def count_bypassed_write(self, request: Request) -> None: ...
