from collections.abc import Callable, Iterator
from typing import Any, TypedDict, type_check_only

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusecache.store.buckets import Buckets
from fusecache.store.tail import Tail

WORD_BLOCK: int
WORD_KEY: int
WORD_DIRTY: int
WORD_PINNED: int
WORD_LOST: int
WORD_TWIN: int
WORD_DEVICE_SHIFT: int
WORD_SECTORS_SHIFT: int
RECORD_FRESH: int  # in a record's word: the data is new, and not only its flags
NOWHERE: int  # in place of a slot
LANE_OF_COPIES: int  # of dirty blocks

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
class Index(Buckets):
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
    def slot_of(self, device: int, block: int) -> int | None: ...
    def select(
        self, device: int, first: int, end: int, position: int, most: int
    ) -> tuple[NDArray[np.uint32], int | None]: ...
    def scanning(self, device: int, change: int) -> None: ...
    def drop_slots(self, slots: NDArray[np.uint32], sparing: int = 0) -> int: ...
    def other_copies(self, slots: NDArray[np.uint32]) -> NDArray[np.uint32]: ...
    def shed(self, slots: NDArray[np.uint32]) -> None: ...
    def set_flag(self, slots: NDArray[np.uint32], flag: int, value: bool) -> None: ...
    def flagged(
        self, device: int, spans: list[tuple[int, int]], flags: int = ...
    ) -> tuple[NDArray[np.uint32], bytearray, int]: ...
    def have_flag(self, device: int, blocks: NDArray[np.int64], flag: int) -> NDArray[np.bool_]: ...
    def count_shadowed(self, slots: NDArray[np.uint32]) -> int: ...
    def generations_of(self, slots: NDArray[np.uint32]) -> NDArray[np.uint32]: ...
    def dirty_blocks(self, device: int, buckets: NDArray[np.integer[Any]]) -> NDArray[np.int64]: ...
    def dirty_buckets(self, device: int) -> NDArray[np.intp]: ...
