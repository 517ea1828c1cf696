from collections.abc import Callable, Iterator
from typing import TypedDict, type_check_only

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusecache.store.buckets import Buckets
from fusecache.store.tail import Tail

@type_check_only
class Holdings(TypedDict):
    blocks: int
    dirty_blocks: int
    dirty_sectors: int
    dirty_buckets: int
    pinned_blocks: int
    lost_blocks: int
    twin_blocks: int
    twin_sectors: int

@disjoint_base
class Entries(Buckets):
    tail: Tail
    slot_words: NDArray[np.uint64]
    slot_checksums: NDArray[np.uint32]
    slot_heat: NDArray[np.uint8]
    bucket_owner: NDArray[np.uint8]
    bucket_shared: NDArray[np.uint8]
    bucket_dirtied_at: NDArray[np.uint64]  # the tail's position after the bucket's newest dirty block
    bucket_twins: NDArray[np.uint16]  # which `bucket_dirty` counts too
    mirrors: bool  # new dirty data must have a twin
    has_weak_copies: bool  # the log has one working copy, or a device that has failed holds dirty data
    mirror_buckets: int  # the most that pairs can take
    on_bad_copy: Callable[[int, int], None]  # a block was read from its twin: its slot, and the errno there
    pool_buckets: int  # on all working cache devices, the log's included
    log_buckets: int
    write_lanes: int  # devices beyond this many share their open dirty buckets
    most_blocks: int  # in one Append
    crowded_percent: int  # from this share in use on, each new dirty bucket calls `on_low` too
    checksummed: bool
    stored_blocks: int  # written by fills and writes
    copied_blocks: int  # written by reclaim, or gathered
    gathered_blocks: int
    least_gathered: int  # a shorter read is never gathered
    def __init__(self, bucket_shift: int, tail: Tail) -> None: ...
    def table_bytes(self) -> int: ...
    def grow_table(self) -> Iterator[None]: ...
    def adopt(self, first: int, end: int, device_blocks: NDArray[np.uint64], lost: bool) -> int: ...
    def holdings(self, device: int | None = None) -> Holdings: ...
    def in_use(self) -> int: ...
    @property
    def dirty_weight(self) -> float: ...
    @property
    def batch_weight(self) -> float: ...
    def lacks_copies(self) -> bool: ...
