from enum import IntEnum
from typing import final

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusecache.devices.core import Buffer, Io
from fusecache.store.index import Index

class Purpose(IntEnum):
    DIRTY_WRITE = 0
    CLEAN_WRITE = 1
    FILL = 2
    COPY = 3

@disjoint_base
class Listener: ...

@final
class Piece(Io): ...

@disjoint_base
class Transfer:
    buffer: Buffer
    start: int
    count: int
    error: int
    ended: bool
    async def wait(self) -> None: ...
    def failures(self) -> list[tuple[int, int, int, int]]: ...

@disjoint_base
class Fetch(Transfer):
    def __init__(self, index: Index, slots: NDArray[np.uint32], spurns_twins: bool = False) -> None: ...

@disjoint_base
class Append(Transfer):
    cancelled: bool
    buckets_needed: int  # free buckets that the last `begin` asked for
    pairs_needed: int
    def begin(self) -> bool: ...

def sort_out(
    index: Index, bucket: int, first: int, most: int, ask_policy: bool
) -> tuple[NDArray[np.uint32], NDArray[np.int16]] | None: ...
def copy_of(fetch: Fetch, lanes: NDArray[np.int16]) -> Append: ...
