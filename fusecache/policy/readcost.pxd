cimport cython
from libc.stdint cimport uint32_t

cdef enum:
    LONGEST_BLOCKS = 512  # that a read ever takes along


@cython.final
cdef class ReadCost:
    cdef readonly double fixed_blocks   # a read's fixed cost, in blocks of transfer time
    cdef readonly uint32_t most_blocks  # that a read may take along without holding up the device
    # Of recent reads that met an idle device:
    cdef double weight, mean_blocks, mean_seconds, blocks_squares, seconds_squares, products
    # Of all recent reads:
    cdef double all_weight, all_blocks, all_seconds

    cpdef void note(self, uint32_t blocks, double seconds, bint continued, bint queued) noexcept
    cdef void learn(self, uint32_t blocks, double seconds) noexcept
    cdef double block_seconds(self) noexcept
