cimport cython
from libc.stdint cimport uint32_t, uint64_t

from fusecache.policy.extents cimport Extents, Shadows
from fusecache.policy.readcost cimport ReadCost
from fusecache.policy.runs cimport Run, Runs

cdef struct Keys:
    uint64_t first, end


@cython.final
cdef class Planner:
    cdef public uint64_t most_bytes  # that a read may take along; 0 for none
    cdef readonly ReadCost cost
    cdef Runs runs
    cdef Extents extents
    # Of the latest miss:
    cdef Run* run
    cdef Keys asked
    cdef uint32_t limit, forward, extent

    cdef void hit(self, Keys asked) noexcept
    cdef void miss(self, Keys asked, Keys missed, Shadows shadows) noexcept
    cdef bint bridges(self, uint64_t gap_blocks, uint32_t gaps) noexcept
    cdef Keys widen(self, Keys needed, uint64_t gap_blocks, uint64_t last_read_end) noexcept
    cdef Keys next_window(self) noexcept
    cdef void reading(self, Keys window) noexcept
