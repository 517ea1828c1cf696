from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from fusecache.policy.base cimport KEY_MASK, NO_SLOT, TWIN
from fusecache.policy.memory cimport Memory
from fusecache.store.buckets cimport MAX_DEVICES, Buckets
from fusecache.store.tail cimport Tail

cdef struct Holdings:
    uint64_t blocks
    uint64_t dirty_blocks
    uint64_t dirty_sectors
    uint64_t dirty_buckets
    uint64_t pinned_blocks
    uint64_t lost_blocks
    uint64_t twin_blocks
    uint64_t twin_sectors

cdef enum:
    NEIGHBOURS = 16  # so many blocks start their chains side by side, so that a long request stays in cache

cdef struct Table:
    uint32_t* heads
    uint64_t starts  # how many heads can be the first of such a row


cdef class Entries(Buckets):
    cdef readonly Tail tail
    cdef public object slot_words, slot_checksums, slot_heat, bucket_owner, bucket_shared, bucket_dirtied_at
    cdef public object bucket_twins
    cdef uint16_t* twins
    cdef uint32_t* checksums
    cdef uint32_t* links
    cdef Table table, next_table
    cdef uint64_t moved_chains  # the table's first so many have moved to the next one; 0 unless it is growing
    cdef Memory heads, next_heads
    cdef uint8_t* owner
    cdef uint8_t* shared
    cdef uint64_t* dirtied_at
    cdef Holdings held[MAX_DEVICES]
    cdef Holdings total
    cdef uint32_t scans[MAX_DEVICES]
    cdef public uint32_t pool_buckets, log_buckets, write_lanes, most_blocks, least_gathered
    cdef public int crowded_percent
    cdef public bint checksummed
    cdef public bint mirrors, has_weak_copies
    cdef public uint32_t mirror_buckets
    cdef public object on_bad_copy
    cdef public uint64_t stored_blocks, copied_blocks, gathered_blocks

    cpdef int in_use(self) noexcept
    cpdef bint lacks_copies(self) noexcept
    cdef bint can_append(self, int lane, uint32_t blocks) except -1
    cdef void count(self, uint32_t slot, uint64_t word, int change) noexcept
    cdef void uncount(self, uint32_t slot, uint64_t word) noexcept
    cdef bint move_chains(self) except -1
    cdef void link(self, uint32_t slot, uint64_t word) noexcept
    cdef void unlink(self, uint32_t slot) noexcept
    cdef void drop_twin(self, uint64_t word) noexcept
    cdef void place(
        self, uint32_t slot, uint64_t word, uint32_t checksum, uint32_t old, int lane, uint32_t twin
    ) noexcept
    cdef void promote(self, uint32_t twin, uint32_t old) noexcept
    cdef void drop(self, uint32_t slot, bint evicted) noexcept
    cdef void reflag(self, uint32_t slot, uint64_t word) noexcept


cdef inline uint64_t place_in(Table* table, uint64_t key) noexcept:
    cdef uint64_t mixed = key // NEIGHBOURS * 0x9E3779B97F4A7C15ULL
    mixed = (mixed ^ (mixed >> 32)) * 0xD6E8FEB86659FD93ULL
    return ((mixed >> 32) * table.starts >> 32) + key % NEIGHBOURS


cdef inline uint32_t* chain_of(Entries index, uint64_t key) noexcept:
    cdef uint64_t place = place_in(&index.table, key)
    if place < index.moved_chains:
        return index.next_table.heads + place_in(&index.next_table, key)
    return index.table.heads + place


cdef inline uint32_t find_copy(Entries index, uint64_t key, uint64_t twin_bit) noexcept:
    cdef uint32_t link = chain_of(index, key)[0]
    while link and index.words[link - 1] & (KEY_MASK | TWIN) != key | twin_bit:
        link = index.links[link - 1]
    return link - 1 if link else NO_SLOT


cdef inline uint32_t find(Entries index, uint64_t key) noexcept:
    return find_copy(index, key, 0)


cdef inline uint32_t other_copy(Entries index, uint64_t word) noexcept:
    """Of a dirty block its twin, and of a twin the block."""
    return find_copy(index, word & KEY_MASK, ~word & TWIN) if index.total.twin_blocks else NO_SLOT
