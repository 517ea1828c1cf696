from libc.stdint cimport int64_t, uint32_t, uint64_t

from fusecache.policy.levels cimport Levels
from fusecache.policy.ranked cimport RankedPolicy

cdef enum:
    PROMOTED_LANE
    KEPT_LANE


cdef class Multiqueue(RankedPolicy):
    cdef Levels clean, dirty
    cdef int kept_level
    cdef int64_t reserve_buckets

    cdef bint has_room(self) noexcept
    cdef Levels queue_of(self, uint32_t slot)
    cdef void file(self, uint32_t slot, int level) noexcept
    cdef void unfile(self, uint32_t slot) noexcept

    cdef uint64_t warmth(self, uint32_t bucket) noexcept
    cdef uint32_t next_coldest(self, uint32_t slot) noexcept
    cdef void file_by_heat(self, uint32_t slot) noexcept
    cdef void refile(self, uint32_t slot, bint dirty) noexcept


cdef inline bint is_queued(Multiqueue policy, uint32_t slot) noexcept:
    """A block in a bucket that is yet to be learnt has its heat, but is in no queue."""
    return slot >> policy.pool.bucket_shift < policy.learnt
