cimport cython
from libc.stdint cimport uint32_t, uint64_t

cdef enum:
    SIZES = 8  # of extents: 4 to 512 blocks
    SHADOW_ENTRIES = 4096
    REGIONS = 64  # others share their costs with these

cdef struct Entry:
    uint32_t tag
    uint32_t taken_at

cdef struct Costs:  # in blocks of transfer time
    double plain
    double by_size[SIZES]


@cython.final
cdef class Shadows:
    cdef uint32_t room_blocks
    cdef uint32_t taken[SIZES]  # blocks, ever; it wraps around
    cdef Entry* entries

    cdef uint32_t take_in(self, int size, uint64_t first_key, uint64_t last_key) noexcept


@cython.final
cdef class Extents:
    cdef Costs costs[REGIONS]

    cdef uint32_t choose(
        self, Shadows shadows, uint64_t first_key, uint64_t end_key, double fixed_blocks, uint32_t limit
    ) noexcept
