cimport cython
from libc.stdint cimport uint32_t

cdef enum:
    LONGEST_BLOCKS = 512  # that a read ever takes along

cdef struct Line:
    double fixed_seconds, block_seconds
    double weight, mean_blocks, mean_seconds, blocks_squares, seconds_squares, products


@cython.final
cdef class ReadCost:
    cdef readonly double fixed_blocks   # a read's fixed cost, in blocks of transfer time; 0 if it is quick
    cdef readonly uint32_t most_blocks  # that a read may take along without holding up the device
    cdef Line alone, crowded

    cpdef void note(self, double blocks, double seconds, uint32_t transfers, bint continued) noexcept
