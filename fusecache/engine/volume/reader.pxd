from libc.stdint cimport uint32_t, uint64_t

from fusecache.engine.volume.ahead cimport Ahead
from fusecache.engine.volume.request cimport Request
from fusecache.store.transfer cimport Append


cdef class Reader(Ahead):
    cdef dict fills
    cdef Request latest_fill  # its data has been read, and has not landed
    cdef Append gathering
    cdef int drains

    cpdef cancel_appends(self, uint64_t first, uint64_t end)
    cdef int read(self, Request request) except -1
    cdef uint64_t look_up(self, Request request) except? 0
    cdef bint borrow(self, Request request, uint32_t at) noexcept
    cdef int read_misses(self, Request request) except -1
    cdef void count_read(self, Request request, uint64_t hit_bytes, bint bypassed) noexcept
    cdef int gather(self, Request request) except -1
    cpdef unwatch(self, Request request)
