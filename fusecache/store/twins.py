"""Where the two copies of dirty blocks lie, and which of them can be relied on."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from fusecache.store.cache import Cache
from fusecache.store.geometry import MAX_CACHES
from fusecache.store.index import NOWHERE, WORD_DIRTY, WORD_TWIN, Index

Slots = NDArray[np.uint32]
BucketIds = NDArray[np.intp]
EITHER_COPY = WORD_DIRTY | WORD_TWIN
STEP_SLOTS = 1 << 14


def dirty_buckets_of(index: Index, cache: Cache, since: int = -1) -> BucketIds:
    """With `since`, only those that have taken dirty data after that position in the tail."""
    buckets: BucketIds = np.flatnonzero(index.bucket_dirty[cache.buckets]) + cache.buckets.start
    return buckets if since < 0 else np.compress(index.bucket_dirtied_at[buckets] > since, buckets)


def copies_in(index: Index, buckets: BucketIds) -> tuple[Slots, Slots]:
    """The slots of the dirty blocks and twins there, and of each one's other copy or NOWHERE."""
    slots = (
        (buckets[:, None] * index.bucket_blocks + np.arange(index.bucket_blocks)).astype(np.uint32).ravel()
    )
    slots = with_flags(index, slots, EITHER_COPY)
    return slots, index.other_copies(slots)


def copies_in_steps(index: Index, buckets: BucketIds) -> Iterator[tuple[Slots, Slots]]:
    """The same, for a few buckets at a time. The index may change between two steps."""
    step = max(1, STEP_SLOTS // index.bucket_blocks)
    for at in range(0, len(buckets), step):
        yield copies_in(index, buckets[at : at + step])


def lie_on(index: Index, slots: Slots, caches: Iterable[Cache]) -> NDArray[np.bool_]:
    """For each slot, whether it is on one of these devices. NOWHERE is on none."""
    chosen = np.zeros(MAX_CACHES, bool)
    chosen[[cache.member.number for cache in caches]] = True
    exist = slots != NOWHERE
    found: NDArray[np.bool_] = exist & chosen[index.bucket_cache[(slots * exist) >> index.bucket_shift]]
    return found


def with_flags(index: Index, slots: Slots, flags: int) -> Slots:
    """Those whose word has one of these."""
    return np.compress(index.slot_words[slots] & np.uint64(flags) != 0, slots)


def are_twins(index: Index, slots: Slots) -> NDArray[np.bool_]:
    found: NDArray[np.bool_] = index.slot_words[slots] & np.uint64(WORD_TWIN) != 0
    return found


def all_have_copies_on(index: Index, buckets: BucketIds, caches: list[Cache]) -> bool:
    return all(lie_on(index, others, caches).all() for _, others in copies_in_steps(index, buckets))
