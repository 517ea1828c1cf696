from libc.stdint cimport uint32_t, uint64_t

from fusecache.devices.core cimport Buffer
from fusecache.engine.volume.request cimport Request
from fusecache.engine.volume.router cimport Router
from fusecache.store.transfer cimport Append


cdef class Reader(Router):
    cdef public bint fills_barred
    cdef dict fills
    cdef Request latest_fill  # its data has been read, and has not landed
    cdef Append gathering
    cdef int drains

    cdef int read(self, Request request) except -1
    cdef uint64_t look_up(self, Request request) except? 0
    cdef bint borrow(self, Request request, uint32_t at) noexcept
    cdef int read_misses(self, Request request) except -1
    cdef int read_backing(
        self, Request request, uint64_t first, uint64_t end, Buffer into, size_t start
    ) except -1
    cdef int part_read(self, Request request) except -1
    cdef void count_read(self, Request request, uint64_t hit_bytes, bint bypassed) noexcept
    cdef int gather(self, Request request) except -1
    cpdef unwatch(self, Request request)
