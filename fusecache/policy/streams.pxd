from libc.stdint cimport uint32_t, uint64_t

cdef enum:
    STREAMS = 128


cdef class Streams:
    cdef uint64_t ends[STREAMS]
    cdef uint64_t lengths[STREAMS]
    cdef uint32_t seen_at[STREAMS]
    cdef unsigned newest

    cdef uint64_t follow(self, uint64_t offset, uint64_t length, uint32_t second) noexcept
