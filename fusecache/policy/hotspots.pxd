from libc.stdint cimport uint8_t, uint32_t, uint64_t

from fusecache.policy.arena cimport Arena
from fusecache.policy.levels cimport Levels


cdef class Hotspots:
    cdef Arena arena
    cdef Levels queue
    cdef uint64_t* regions  # by entry, as are the next two
    cdef uint32_t* chained  # the next entry with the same hash, plus 1
    cdef uint8_t* seen_in   # the tick of its last rise
    cdef uint32_t* chains
    cdef uint32_t chain_count, top_entries
    cdef uint8_t ticks
    cdef uint64_t hits, misses
    cdef readonly uint32_t capacity
    cdef readonly unsigned region_shift
    cdef readonly int jump, promote_level

    cdef bint promotes(self, uint64_t key) noexcept
    cdef void tick(self, bint period_over) noexcept

    cdef uint32_t* link_to(self, uint64_t region) noexcept
    cdef uint32_t add(self, uint64_t region) noexcept
