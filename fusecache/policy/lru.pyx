"""bcache's bucket priorities (Kent Overstreet, 2010).

Aging multiplies every priority by 7/8, which leaves their order alone. So a bucket's rank is the logarithm
of its priority plus the number of agings so far, and an aging touches no bucket at all.
"""

import numpy as np

from libc.math cimport exp, log
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from fusecache.policy.ranked cimport RankedPolicy, capacity_blocks

cdef enum:
    BLOCK_SECTORS = 8
    TOP_PRIORITY = 65535
    RANKS_PER_AGING = 1 << 24
    AGINGS_PER_CAPACITY = 4  # unless cache_priority_rescale says otherwise
    SAVES_PER_CAPACITY = 4

cdef double RANKS_PER_LOG = <double>RANKS_PER_AGING / log(8.0 / 7.0)


cdef class Lru(RankedPolicy):
    cdef double initial, seek, per_block
    cdef uint64_t rescale_sectors, sectors
    cdef uint64_t rank_of_one  # the rank that stands for priority 1 at present
    cdef uint32_t unsaved_blocks, next_to_save

    def configure(self, settings):
        self.initial = settings.cache_priority_initial
        self.seek = settings.cache_priority_seek
        self.per_block = settings.cache_priority_hit / <double>(1 << self.pool.bucket_shift)
        self.rescale_sectors = (
            settings.cache_priority_rescale
            or capacity_blocks(self.pool) * BLOCK_SECTORS // AGINGS_PER_CAPACITY
        )
        self.sectors = min(self.sectors, self.rescale_sectors - 1)

    def priorities(self):
        ranks = np.asarray(<int64_t[:max(self.pool.bucket_count, 1U)]><int64_t*>self.ranks)
        logarithms = (ranks[:self.pool.bucket_count] - <int64_t>self.rank_of_one) / RANKS_PER_LOG
        return np.rint(np.exp(logarithms)).astype(np.uint16)

    cdef void study(self, uint32_t bucket) noexcept:
        cdef uint64_t slot, first = <uint64_t>bucket << self.pool.bucket_shift
        cdef uint8_t hottest = 0
        for slot in range(first, first + (1 << self.pool.bucket_shift)):
            if self.pool.heat[slot] > hottest and self.pool.words[slot]:
                hottest = self.pool.heat[slot]
        self.prioritize(bucket, max(self.priority(bucket), <double>(hottest << 8)))

    cdef void opened(self, uint32_t bucket, int lane) noexcept:
        self.prioritize(bucket, self.initial)

    cdef void hit(self, uint32_t slot, bint first) noexcept:
        cdef uint32_t bucket = slot >> self.pool.bucket_shift
        if bucket >= self.learnt:
            self.study(bucket)  # before its heat is overwritten
        cdef double priority = self.priority(bucket) + self.per_block + (self.seek if first else 0)
        priority = min(priority, <double>TOP_PRIORITY)
        self.prioritize(bucket, priority)
        self.pool.heat[slot] = <uint16_t>priority >> 8
        self.count_block()

    cdef void inserted(self, uint32_t slot, int lane) noexcept:
        self.pool.heat[slot] = <uint16_t>self.initial >> 8
        self.count_block()

    cdef inline double priority(self, uint32_t bucket) noexcept:
        return exp(<int64_t>(self.ranks[bucket] - self.rank_of_one) / RANKS_PER_LOG)

    cdef inline void prioritize(self, uint32_t bucket, double priority) noexcept:
        """A priority of 0 has no logarithm, so it is kept as 1."""
        self.rank(bucket, self.rank_of_one + <uint64_t>(log(max(priority, 1.0)) * RANKS_PER_LOG))

    cdef void count_block(self) noexcept:
        """Ages all buckets when it is time, and goes round them to save each one's priority as heat."""
        cdef unsigned shift = self.pool.bucket_shift
        self.sectors += BLOCK_SECTORS
        if self.sectors >= self.rescale_sectors:
            self.rank_of_one += self.sectors // self.rescale_sectors * RANKS_PER_AGING
            self.sectors %= self.rescale_sectors
        self.unsaved_blocks += SAVES_PER_CAPACITY
        if self.unsaved_blocks >> shift:
            self.unsaved_blocks = 0
            self.next_to_save = (self.next_to_save + 1) % self.learnt
            memset(
                self.pool.heat + (<size_t>self.next_to_save << shift),
                <uint16_t>self.priority(self.next_to_save) >> 8,
                <size_t>1 << shift,
            )
