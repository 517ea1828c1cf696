# distutils: libraries = xxhash
"""XXH3, from the system's libxxhash."""

cdef extern from *:
    """
    #include <xxhash.h>
    /* Only some builds of the library have the variant that picks the processor's widest vectors. */
    extern XXH64_hash_t XXH3_64bits_withSeed_dispatch(const void*, size_t, XXH64_hash_t)
        __attribute__((weak));
    static inline XXH64_hash_t fastest_xxh3(const void* data, size_t length, XXH64_hash_t seed) {
        if (XXH3_64bits_withSeed_dispatch) return XXH3_64bits_withSeed_dispatch(data, length, seed);
        return XXH3_64bits_withSeed(data, length, seed);
    }
    #if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
    #error "The on-disk format is little-endian, and is read in place."
    #endif
    """
    uint64_t fastest_xxh3(const void* data, size_t length, uint64_t seed)


cdef uint64_t hash_bytes(const void* data, size_t length, uint64_t seed) noexcept:
    return fastest_xxh3(data, length, seed)


def checksum(const unsigned char[::1] data not None, uint64_t seed=0):
    return hash_bytes(&data[0], data.shape[0], seed)
