cimport cython
from libc.stdint cimport uint32_t, uint64_t

cdef enum:
    RUNS = 64
    LENGTH_CLASSES = 128  # two for each doubling

cdef struct Run:
    uint64_t length   # in blocks
    uint64_t seen_at
    uint64_t read_to  # where its latest window ends
    uint32_t most_blocks  # in a window
    bint continued


@cython.final
cdef class Runs:
    cdef uint64_t ends[RUNS]  # apart from the rest, since each read searches them
    cdef Run runs[RUNS]
    cdef float survival[LENGTH_CLASSES]  # the share of runs that outgrew this class, of those that reached it
    cdef uint64_t reads, missed_at

    cdef Run* follow(self, uint64_t first, uint64_t end, bint missed) noexcept
    cdef void begin(self, uint64_t first, uint64_t end) noexcept
    cdef uint32_t worth_reading(self, Run* run, double fixed_blocks, uint32_t limit) noexcept
    cdef void resize_windows(self, Run* run, uint64_t first_unread) noexcept
