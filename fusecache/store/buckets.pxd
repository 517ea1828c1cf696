from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from fusecache.policy.base cimport Occupancy, Policy
from fusecache.policy.congestion cimport Congestion

cdef enum:
    BLOCK = 4096
    SECTOR = 512
    WHOLE = 0xff  # a mask with all sectors of a block
    MAX_CACHES = 16
    MAX_DEVICES = 256
    PINNED_LANE = 5       # DIRTY_LANE
    PACKING_LANE = 6      # dirty blocks that reclaim copies
    FIRST_WRITE_LANE = 7
    LANES = FIRST_WRITE_LANE + MAX_DEVICES  # so many more follow, for their twins

cdef struct Stock:  # the free buckets of one cache device
    uint32_t first
    uint32_t end
    uint32_t next
    uint64_t count  # were free at the last `restock`
    uint64_t taken  # of those
    uint32_t ring_first  # the ones that were freed since come after them, in its part of `free_ring`
    uint32_t ring_count
    uint64_t led    # pairs of which it took the first bucket


cdef class Buckets(Occupancy):
    cdef public Policy policy
    cdef dict memories  # of the arrays, by their names
    cdef public object bucket_state, bucket_live, bucket_dirty, bucket_pinned, bucket_busy
    cdef public object bucket_generation, bucket_opened_at, bucket_cache
    cdef uint8_t* cache_of
    cdef uint8_t* standing
    cdef readonly list devices
    cdef readonly Congestion congestion
    cdef uint64_t slot_base[MAX_CACHES]

    cdef Stock stocks[MAX_CACHES]
    cdef uint32_t stock_count, stocked_buckets
    cdef uint32_t* free_ring
    cdef public list retired
    cdef readonly list untrimmed
    cdef public uint32_t trimmed_caches
    cdef readonly uint64_t buckets_opened
    cdef uint32_t next_slot[2 * LANES]
    cdef uint32_t slots_left[2 * LANES]
    cdef readonly bint paired

    cdef public uint32_t spare_buckets, low_buckets
    cdef public object on_low, on_untrimmed

    cdef void* lengthen(self, str name, size_t size) except NULL
    cdef void* lengthen_array(self, str name, size_t count, dtype) except NULL
    cdef void take_stock(self, uint32_t first, uint32_t end) noexcept
    cdef uint32_t take_free(self) noexcept
    cdef uint32_t take_from(self, Stock* stock) noexcept
    cdef Stock* roomiest(self, Stock* other_than) noexcept
    cpdef uint32_t free_pairs(self) noexcept
    cdef uint32_t buckets_for(self, int lane, uint32_t blocks) noexcept
    cdef uint32_t allocate(self, int lane) noexcept
    cdef uint32_t allocate_twin(self, int lane) noexcept
    cdef void open_lane(self, int lane, uint32_t bucket) noexcept
    cdef bint is_crowded(self) noexcept
    cdef void close_lane(self, int lane) noexcept
    cdef void retire_if_empty(self, uint32_t bucket) noexcept
