"""A multiqueue on hit counts, after dm-cache's `mq`, which smq replaced.

It is the yardstick of the experiment with a moving hot set, and is not offered to pools: counts never fade,
so a block that was hot once holds its place against every newcomer.
"""

from libc.math cimport ilogb
from libc.stdint cimport uint32_t, uint64_t

from fusecache.policy.arena cimport below, mix
from fusecache.policy.base cimport DECLINE, KEY_MASK, NO_SLOT, Occupancy
from fusecache.policy.levels cimport level_of
from fusecache.policy.multiqueue cimport PROMOTED_LANE, Multiqueue
from fusecache.policy.ranked cimport capacity_blocks, earn_credit, slot_count

cdef enum:
    TOP_LEVEL = 15
    PROMOTION_MARGIN = 4  # misses beyond the hits of the coldest cached block

cdef struct Waiting:
    uint64_t key
    uint32_t count


cdef inline int level_for(uint32_t count) noexcept:
    return min(ilogb(count), <int>TOP_LEVEL)


cdef class HitCounts(Multiqueue):
    cdef uint32_t* counts  # by slot
    cdef Waiting* waiting  # uncached blocks, by hash
    cdef uint32_t waiting_count

    def __init__(self, Occupancy pool, settings):
        Multiqueue.__init__(self, pool, settings)
        self.counts = <uint32_t*>self.arena.zeros(slot_count(pool), sizeof(uint32_t))
        self.waiting_count = capacity_blocks(pool)
        self.waiting = <Waiting*>self.arena.zeros(self.waiting_count, sizeof(Waiting))

    cdef void hit(self, uint32_t slot, bint first) noexcept:
        self.counts[slot] += 1
        self.unfile(slot)
        self.file(slot, level_for(self.counts[slot]))

    cdef int miss(self, uint64_t key, bint write) noexcept:
        cdef Waiting* entry = self.entry_for(key)
        cdef uint32_t coldest = self.clean.coldest_from(0)
        entry.count += 1
        if self.has_room() or coldest == NO_SLOT:
            return PROMOTED_LANE
        self.kept_level = level_of(self.clean, coldest) + 1
        return PROMOTED_LANE if entry.count >= self.counts[coldest] + PROMOTION_MARGIN else DECLINE

    cdef void inserted(self, uint32_t slot, int lane) noexcept:
        cdef Waiting* entry = self.entry_for(self.pool.words[slot] & KEY_MASK)
        self.counts[slot], entry.count = max(entry.count, 1U), 0
        self.file(slot, level_for(self.counts[slot]))
        earn_credit(self)

    cdef void moved(self, uint32_t old, uint32_t new, int lane) noexcept:
        self.counts[new] = self.counts[old]
        Multiqueue.moved(self, old, new, lane)

    cdef Waiting* entry_for(self, uint64_t key) noexcept:
        cdef Waiting* entry = self.waiting + below(mix(key), self.waiting_count)
        if entry.key != key:
            entry[0] = Waiting(key, 0)
        return entry
