from libc.stdint cimport uint64_t

cdef struct Span:
    uint64_t first
    uint64_t end


cdef class RangeLock:
    cdef Span* spans
    cdef readonly size_t held
    cdef size_t capacity
    cdef list waiting

    cpdef bint overlaps(self, uint64_t first, uint64_t end) noexcept
    cpdef bint try_acquire(self, uint64_t first, uint64_t end) except -1
    cpdef release(self, uint64_t first, uint64_t end)
    cdef int take(self, uint64_t first, uint64_t end) except -1
