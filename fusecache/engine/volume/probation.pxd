cimport cython
from libc.stdint cimport uint16_t, uint32_t, uint64_t

from fusecache.policy.extents cimport Shadows
from fusecache.policy.memory cimport Memory

cdef enum:
    FRAMES = 8192  # 32 MiB
    CHAINS = 2 * FRAMES

cdef struct Frame:
    uint64_t key
    uint16_t older, newer
    uint16_t next  # in its chain, or among the free


@cython.final
cdef class Probation:
    cdef Shadows shadows
    cdef uint32_t arriving_blocks  # in reads under way
    cdef uint32_t held[256]        # by device
    cdef Memory memory
    cdef Frame frames[FRAMES + 1]  # frame 0 holds nothing: it ends a chain, and closes the ring of ages
    cdef uint16_t chains[CHAINS]
    cdef uint16_t first_free, ever_used
    cdef int idle_seconds

    cdef uint16_t find(self, uint64_t key) noexcept
    cdef char* data_of(self, uint16_t frame) noexcept
    cdef char* admit(self, uint64_t key) noexcept
    cdef void remove(self, uint16_t frame) noexcept
    cdef void drop(self, uint64_t first_key, uint64_t blocks) noexcept
    cdef int wake(self) except -1
