"""A clean and a dirty multiqueue whose entries are slots, and how their choices map onto buckets.

A block's level is its heat. A multiqueue demotes one block at a time, the coldest; here the victim is the
coldest of the buckets that those blocks lie in, and its blocks from `kept_level` up are copied while there
is credit. Subclasses say how blocks get in and rise.
"""

from libc.stdint cimport int64_t, uint64_t

from fusecache.policy.arena cimport mix
from fusecache.policy.base cimport DECLINE, DIRTY, LOST, NO_SLOT, PINNED, REWRITE, TWIN, Occupancy
from fusecache.policy.levels cimport LEVEL_SHIFT, LEVELS, Link, level_of, levels_over
from fusecache.policy.ranked cimport earn_credit, evictable, slot_count, spend_credit

cdef enum:
    HAS_LEVEL = 1  # in the heat, below the level: tells level 0 from none
    IN_DIRTY_QUEUE = 2
    COLD_BLOCKS = 16   # whose buckets are considered as victims
    DRAWN_BUCKETS = 8  # considered too, since the coldest blocks may lie among hot ones


cdef class Multiqueue(RankedPolicy):
    def __init__(self, Occupancy pool, settings):
        self.clean = levels_over(<Link*>self.arena.zeros(slot_count(pool), sizeof(Link)), pool.heat)
        self.dirty = levels_over(self.clean.links, pool.heat)
        RankedPolicy.__init__(self, pool, settings)

    cdef void study(self, uint32_t bucket) noexcept:
        cdef uint64_t slot, first = <uint64_t>bucket << self.pool.bucket_shift
        for slot in range(first, first + (1 << self.pool.bucket_shift)):
            if self.pool.words[slot] and not self.pool.words[slot] & (LOST | TWIN):
                self.file_by_heat(slot)

    def level_sizes(self, dirty=False):
        return list(self.dirty.sizes if dirty else self.clean.sizes)

    cdef bint has_room(self) noexcept:
        """Whether there are free buckets beyond those that reclaim keeps in hand."""
        return self.pool.free_buckets > self.reserve_buckets

    cdef void moved(self, uint32_t old, uint32_t new, int lane) noexcept:
        if is_queued(self, old) and is_queued(self, new):
            self.queue_of(old).replace(old, new)
            self.refile(new, self.pool.words[new] & (DIRTY | PINNED) != 0)
        else:
            self.unfile(old)
            self.file_by_heat(new)
        self.pool.heat[old] = 0
        if lane == REWRITE:
            earn_credit(self)

    cdef void removed(self, uint32_t slot, bint evicted) noexcept:
        self.unfile(slot)
        self.pool.heat[slot] = 0

    cdef void closed(self, uint32_t bucket) noexcept:
        if evictable(self.pool, bucket):
            self.cleaned(bucket)

    cdef void cleaned(self, uint32_t bucket) noexcept:
        cdef uint64_t slot, word, first = <uint64_t>bucket << self.pool.bucket_shift
        self.enter(bucket)
        if not is_queued(self, first):
            return
        for slot in range(first, first + (1 << self.pool.bucket_shift)):
            # A block on its way out is still in the index, but has left its queue and lost its heat.
            word = self.pool.words[slot]
            if word and not word & (LOST | TWIN) and self.pool.heat[slot] & IN_DIRTY_QUEUE:
                self.refile(slot, False)

    cpdef int64_t victim(self):
        cdef int64_t best = self.lowest(), bucket
        cdef uint32_t slot = self.clean.coldest_from(0)
        cdef uint64_t least, warmth
        cdef int at
        if best < 0:
            return -1
        self.reserve_buckets = max(4, self.pool.data_buckets // 16)
        least = self.warmth(best)
        for at in range(COLD_BLOCKS + DRAWN_BUCKETS):
            if at < COLD_BLOCKS and slot != NO_SLOT:
                bucket, slot = slot >> self.pool.bucket_shift, self.next_coldest(slot)
            else:
                bucket = self.drawn()
            if evictable(self.pool, bucket) and not self.pool.busy[bucket]:
                warmth = self.warmth(bucket)
                if warmth < least:
                    best, least = bucket, warmth
        return best

    cdef int keep(self, uint32_t slot) noexcept:
        cdef bint warm = level_of(self.clean, slot) >= self.kept_level
        return KEPT_LANE if warm and spend_credit(self, slot) else DECLINE

    cdef uint64_t warmth(self, uint32_t bucket) noexcept:
        cdef uint64_t slot, total = 0, first = <uint64_t>bucket << self.pool.bucket_shift
        for slot in range(first, first + (1 << self.pool.bucket_shift)):
            if self.pool.words[slot]:
                total += 1 + level_of(self.clean, slot)
        return total

    cdef uint32_t next_coldest(self, uint32_t slot) noexcept:
        cdef uint32_t newer = self.clean.links[slot].newer
        return newer if newer != NO_SLOT else self.clean.coldest_from(level_of(self.clean, slot) + 1)

    cdef Levels queue_of(self, uint32_t slot):
        return self.dirty if self.pool.heat[slot] & IN_DIRTY_QUEUE else self.clean

    cdef void file(self, uint32_t slot, int level) noexcept:
        """Pinned blocks share the dirty queue, since they cannot be demoted either."""
        self.pool.heat[slot] = HAS_LEVEL | (IN_DIRTY_QUEUE if self.pool.words[slot] & (DIRTY | PINNED) else 0)
        if is_queued(self, slot):
            self.queue_of(slot).push(slot, level)
        else:
            self.pool.heat[slot] |= level << LEVEL_SHIFT

    cdef void unfile(self, uint32_t slot) noexcept:
        if is_queued(self, slot):
            self.queue_of(slot).remove(slot)

    cdef void file_by_heat(self, uint32_t slot) noexcept:
        self.file(slot, self.pool.heat[slot] >> LEVEL_SHIFT if self.pool.heat[slot] else mix(slot) % LEVELS)

    cdef void refile(self, uint32_t slot, bint dirty) noexcept:
        """A block keeps its level when it changes between clean and dirty."""
        if dirty != (self.pool.heat[slot] & IN_DIRTY_QUEUE != 0):
            self.queue_of(slot).remove(slot)
            self.pool.heat[slot] ^= IN_DIRTY_QUEUE
            self.queue_of(slot).push(slot, level_of(self.clean, slot))
