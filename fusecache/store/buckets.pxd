from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from fusecache.policy.base cimport Occupancy, Policy

cdef enum:
    BLOCK = 4096
    SECTOR = 512
    WHOLE = 0xff  # a mask with all sectors of a block
    MAX_CACHES = 16
    MAX_DEVICES = 256
    PINNED_LANE = 5       # DIRTY_LANE
    PACKING_LANE = 6      # dirty blocks that reclaim copies
    FIRST_WRITE_LANE = 7
    LANES = FIRST_WRITE_LANE + MAX_DEVICES


cdef class Buckets(Occupancy):
    cdef public Policy policy
    cdef readonly object bucket_state, bucket_live, bucket_dirty, bucket_pinned, bucket_busy
    cdef readonly object bucket_generation, bucket_opened_at, bucket_cache, bucket_fenced
    cdef uint8_t* cache_of
    cdef uint8_t* fenced
    cdef readonly list devices
    cdef uint64_t slot_base[MAX_CACHES]

    cdef object free_array
    cdef uint32_t* free_ring
    cdef uint32_t free_first
    cdef readonly uint32_t free_buckets
    cdef public list retired
    cdef readonly uint64_t buckets_opened
    cdef uint32_t next_slot[LANES]
    cdef uint32_t slots_left[LANES]

    cdef public uint32_t spare_buckets, low_buckets
    cdef public object on_low

    cdef uint32_t buckets_for(self, int lane, uint32_t blocks) noexcept
    cdef uint32_t allocate(self, int lane) noexcept
    cdef bint is_crowded(self) noexcept
    cdef void close_lane(self, int lane) noexcept
    cdef void retire_if_empty(self, uint32_t bucket) noexcept


cdef void* address(array)
