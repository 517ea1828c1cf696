"""Puts side by side the blocks that were written one by one and are now read together.

The copy costs the cache device what a miss would, and leaves holes. So it is made only while the cache has
room to spare, and all such copies together never much exceed the blocks that were filled or written.
"""

from libc.stdint cimport uint32_t, uint64_t

from fusecache.policy.base cimport DIRTY, DIRTY_LANE, NO_SLOT, PINNED
from fusecache.store.buckets cimport PACKING_LANE
from fusecache.store.index cimport Index
from fusecache.store.transfer cimport COPY, Block

cdef enum:
    SHORT_RUN = 4  # blocks; longer runs are fast enough as they are


cdef Append gathered(Fetch fetch, bint with_dirty):
    """An Append, not yet begun, for the blocks of a sound fetch, or None if that would not pay."""
    cdef Index index = fetch.index
    cdef uint32_t at, runs = 0, dirty = 0, count = fetch.count
    if count < index.least_gathered or not may_gather(index, count):
        return None
    for at in range(count):
        if fetch.blocks[at].slot == NO_SLOT or fetch.blocks[at].word & PINNED:
            return None
        runs += at == 0 or fetch.blocks[at].slot != fetch.blocks[at - 1].slot + 1
        dirty += fetch.blocks[at].word & DIRTY != 0
    # A few dirty blocks stay where they are, or they would make whole buckets count as dirty.
    with_dirty = with_dirty and 2 * dirty >= count
    cdef uint32_t runs_after = 1 + (count >> index.bucket_shift) + (0 if with_dirty else 2 * dirty)
    if runs * SHORT_RUN <= count or 2 * runs_after > runs:
        return None
    return copy_together(fetch, with_dirty)


cdef bint may_gather(Index index, uint32_t count) noexcept:
    cdef uint64_t capacity = <uint64_t>index.data_buckets << index.bucket_shift
    return (
        3 * index.total.blocks <= 2 * capacity
        and index.gathered_blocks + count <= index.stored_blocks + capacity // 4
        and index.free_buckets > index.spare_buckets + (count >> index.bucket_shift)
    )


cdef Append copy_together(Fetch fetch, bint with_dirty):
    cdef Append copy = Append.__new__(Append)
    cdef Block* source
    cdef uint32_t at
    cdef int lane = PACKING_LANE if with_dirty else 0
    copy.prepare(fetch.index, fetch.buffer, fetch.start, fetch.count)
    copy.purpose = COPY
    for at in range(fetch.count):
        source = &fetch.blocks[at]
        if with_dirty or not source.word & DIRTY:
            copy.blocks[at] = Block(
                source.word, NO_SLOT, source.checksum, source.slot, lane, min(lane, DIRTY_LANE), 0
            )
    fetch.index.gathered_blocks += fetch.count
    return copy
