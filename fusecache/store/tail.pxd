from libc.stdint cimport int64_t, uint32_t, uint64_t

cdef extern from *:
    """
    #define FRESH (1ULL << 63)
    """
    const uint64_t FRESH  # only in a record: the slot's data is new, and was not flushed before the record

cdef struct Record:
    uint64_t word
    uint32_t slot
    uint32_t checksum

cdef struct Positions:
    uint64_t committed
    uint64_t head

cdef enum:
    TAIL_RECORDS = 65536


cdef class Tail:
    cdef unsigned char[::1] memory
    cdef Positions* shared
    cdef Record* records
    cdef uint64_t unpublished
    cdef int64_t reserved
    cdef public int64_t limit
    cdef public bint stopped
    cdef public bint doubled  # a change of a block may take a second record, for its twin
    cdef public object on_filling

    cdef void add(self, uint32_t slot, uint64_t word, uint32_t checksum) noexcept
    cdef void publish(self) noexcept
    cpdef bint has_room(self, int64_t records) except -1
