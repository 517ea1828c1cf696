from libc.stdint cimport int64_t, uint32_t, uint64_t

from fusecache.policy.arena cimport Arena
from fusecache.policy.base cimport CLOSED, Occupancy, Policy


cdef class RankedPolicy(Policy):
    cdef Arena arena
    cdef uint64_t* ranks      # by bucket
    cdef uint32_t* places     # by bucket: its place in the heap, or 0
    cdef uint32_t* heap       # from place 1 on
    cdef uint32_t candidates  # how many the heap holds
    cdef uint32_t learnt      # `learn` has passed the buckets below this one
    cdef uint64_t draws
    cdef uint32_t copied_from, copied_blocks
    cdef int64_t credit, most_credit  # for copies, in half blocks

    cdef void study(self, uint32_t bucket) noexcept
    cdef void rank(self, uint32_t bucket, uint64_t rank) noexcept
    cdef int64_t lowest(self) noexcept
    cdef int64_t drawn(self) noexcept
    cdef uint64_t random(self) noexcept

    cdef void enter(self, uint32_t bucket) noexcept
    cdef void leave(self, uint32_t bucket) noexcept
    cdef bint precedes(self, uint32_t bucket, uint32_t other) noexcept
    cdef void settle(self, uint32_t bucket, uint64_t place) noexcept


cdef inline bint evictable(Occupancy pool, uint32_t bucket) noexcept:
    return pool.state[bucket] == CLOSED and not pool.dirty[bucket] and not pool.pinned[bucket]


cdef inline uint64_t capacity_blocks(Occupancy pool) noexcept:
    return <uint64_t>max(pool.data_buckets, 1U) << pool.bucket_shift


cdef inline uint64_t slot_count(Occupancy pool) noexcept:
    return <uint64_t>pool.bucket_count << pool.bucket_shift


cdef inline void earn_credit(RankedPolicy policy) noexcept:
    """Each block filled or written pays for half a copy, so copies never add more than half to the wear."""
    policy.credit = min(policy.credit + 1, policy.most_credit)


cdef inline bint spend_credit(RankedPolicy policy, uint32_t slot) noexcept:
    """Whether this block may be copied. An eighth of each bucket may not, so that reclaim gains room."""
    cdef unsigned shift = policy.pool.bucket_shift
    if policy.copied_from != slot >> shift:
        policy.copied_from, policy.copied_blocks = slot >> shift, 0
    if policy.credit < 2 or policy.copied_blocks >= 7U << shift >> 3:
        return False
    policy.copied_blocks += 1
    policy.credit -= 2
    return True
