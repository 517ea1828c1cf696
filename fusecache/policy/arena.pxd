from libc.stdint cimport uint32_t, uint64_t


cdef class Arena:
    cdef list arrays
    cdef readonly size_t size_bytes

    cdef void* zeros(self, size_t count, size_t item_bytes) except NULL


cdef inline uint64_t mix(uint64_t value) noexcept:
    """A hash whose bits are all usable."""
    value = (value + 1) * 0x9E3779B97F4A7C15ULL
    value = (value ^ (value >> 32)) * 0xD6E8FEB86659FD93ULL
    return value ^ (value >> 32)


cdef inline uint32_t below(uint64_t hashed, uint32_t limit) noexcept:
    """Maps the upper half of a hash onto 0 .. limit - 1."""
    return (hashed >> 32) * limit >> 32
