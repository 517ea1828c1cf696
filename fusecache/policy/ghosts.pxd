from libc.stdint cimport uint32_t, uint64_t

cdef enum:
    NOTE_BITS = 7


cdef class Ghosts:
    cdef uint64_t* sets
    cdef uint32_t set_count

    cdef void add(self, uint64_t hashed, unsigned note) noexcept
    cdef int find(self, uint64_t hashed, bint take) noexcept
