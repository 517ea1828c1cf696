from libc.stdint cimport uint32_t, uint64_t

cdef uint64_t hash_bytes(const void* data, size_t length, uint64_t seed) noexcept


cdef inline uint32_t hash_block(const void* data, uint64_t key) noexcept:
    """Seeded with the block's key, so that sound data in the wrong place does not pass."""
    return <uint32_t>hash_bytes(data, 4096, key)
