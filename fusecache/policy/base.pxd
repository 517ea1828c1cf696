from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

# A slot's word: block number (40 bits), device (8), valid sectors (8), flags (8). An empty slot's is 0.
cdef extern from *:
    """
    #define KEY_MASK     0x0000ffffffffffffULL
    #define BLOCK_MASK   0x000000ffffffffffULL
    #define ALL_SECTORS  0x00ff000000000000ULL
    #define DIRTY        (1ULL << 56)
    #define PINNED       (1ULL << 57)
    #define LOST         (1ULL << 58)
    #define TWIN         (1ULL << 59)
    #define NO_SLOT      0xffffffffU
    """
    const uint64_t KEY_MASK, BLOCK_MASK, ALL_SECTORS, DIRTY, PINNED, LOST, TWIN
    const uint32_t NO_SLOT

cdef enum:
    DEVICE_SHIFT = 40
    SECTORS_SHIFT = 48


cdef inline uint64_t make_key(uint8_t device, uint64_t block) noexcept:
    return <uint64_t>device << DEVICE_SHIFT | block


cdef inline uint64_t sector_bits(uint8_t sectors) noexcept:
    """A mask of sectors, in its place in a word."""
    return <uint64_t>sectors << SECTORS_SHIFT


cdef inline uint8_t device_of(uint64_t word) noexcept:
    return <uint8_t>(word >> DEVICE_SHIFT)


cdef inline uint8_t sectors_of(uint64_t word) noexcept:
    return <uint8_t>(word >> SECTORS_SHIFT)


cpdef enum BucketState:
    ABSENT    # no cache device has this bucket, or that device is lost
    FREE
    OPEN      # being filled
    CLOSED    # the only state in which a bucket can be a victim
    EMPTYING  # reclaim is at work on it
    RETIRED   # empty, and free once the log says so
    RESERVED  # holds the log, or is kept out of use

cdef enum:
    DECLINE = -1      # do not cache, or do not keep
    POLICY_LANES = 4  # a policy sorts clean blocks into lanes 0 to 3; each lane has its own open bucket
    REWRITE = 4       # in `moved`: the block was written anew
    DIRTY_LANE = 5    # in `opened` and `moved`: this lane and all above it take dirty or pinned blocks


cdef class Occupancy:
    cdef readonly unsigned bucket_shift  # slot >> bucket_shift is its bucket
    cdef readonly uint32_t bucket_count
    cdef readonly uint32_t data_buckets  # those that are neither ABSENT nor RESERVED
    cdef readonly uint32_t free_buckets
    cdef public uint64_t backing_blocks  # the size of all attached backing devices
    cdef uint64_t* words                 # by slot
    cdef uint8_t* heat                   # by slot: the policy's own byte, saved with checkpoints
    cdef uint8_t* state                  # by bucket, as are the rest
    cdef uint16_t* live
    cdef uint16_t* dirty
    cdef uint16_t* pinned
    cdef uint32_t* busy                  # transfers under way
    cdef uint32_t* generation            # grows each time the bucket is freed
    cdef uint64_t* opened_at             # how many buckets had been opened before it


cdef class Policy:
    cdef Occupancy pool

    cdef void hit(self, uint32_t slot, bint first) noexcept
    cdef int miss(self, uint64_t key, bint write) noexcept
    cdef void inserted(self, uint32_t slot, int lane) noexcept
    cdef void moved(self, uint32_t old, uint32_t new, int lane) noexcept
    cdef void removed(self, uint32_t slot, bint evicted) noexcept
    cdef void opened(self, uint32_t bucket, int lane) noexcept
    cdef void closed(self, uint32_t bucket) noexcept
    cdef void cleaned(self, uint32_t bucket) noexcept
    cdef void freed(self, uint32_t bucket) noexcept
    cpdef int64_t victim(self)
    cdef int keep(self, uint32_t slot) noexcept
