from libc.stdint cimport uint8_t, uint32_t, uint64_t

from fusecache.devices.core cimport Buffer
from fusecache.store.index cimport Index
from fusecache.store.transfer cimport Fetch


cdef class Patch(Fetch):
    cdef Buffer source
    cdef size_t source_start, head, length
    cdef readonly uint8_t first_sectors, last_sectors

    cdef int lay_out(
        self, Index index, uint64_t offset, size_t length, bint to_end, Buffer source, size_t start
    ) except -1
    cdef void want_rest(self, uint64_t first_key) noexcept
    cdef uint8_t with_rest(self, uint32_t at, uint8_t covered) noexcept
