from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusecache.devices.guard import Guard
from fusecache.policy.base import Occupancy, Policy
from fusecache.policy.congestion import Congestion

@disjoint_base
class Buckets(Occupancy):
    policy: Policy
    bucket_state: NDArray[np.uint8]
    bucket_live: NDArray[np.uint16]
    bucket_dirty: NDArray[np.uint16]
    bucket_pinned: NDArray[np.uint16]
    bucket_busy: NDArray[np.uint32]
    bucket_generation: NDArray[np.uint32]
    bucket_opened_at: NDArray[np.uint64]
    bucket_cache: NDArray[np.uint8]
    devices: list[Guard | None]  # by the cache's number
    congestion: Congestion
    retired: list[int]
    untrimmed: list[int]  # released, and yet to be trimmed and freed
    trimmed_caches: int  # a bit for each cache device
    on_untrimmed: Callable[[], None]
    buckets_opened: int
    paired: bool
    spare_buckets: int  # free buckets that only reclaim's own copies may use
    low_buckets: int  # `on_low` is called when fewer are free
    on_low: Callable[[], None]
    def __init__(self, bucket_shift: int) -> None: ...
    @property
    def bucket_blocks(self) -> int: ...
    def extend(self, count: int) -> None: ...
    def map_cache(self, number: int, device: Guard, first: int, count: int, data_offset: int) -> None: ...
    def restock(self, present: list[slice], fenced: list[slice]) -> None: ...
    def pair_lanes(self, paired: bool) -> None: ...
    def roomiest_cache(self) -> int: ...
    def free_pairs(self) -> int: ...
    def close_lanes(self) -> int: ...
    def begin_emptying(self, bucket: int) -> bool: ...
    def end_emptying(self, bucket: int) -> None: ...
    def release(self, buckets: list[int]) -> None: ...
    def free(self, buckets: list[int]) -> None: ...
