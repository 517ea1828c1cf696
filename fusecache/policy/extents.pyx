"""How much to read around a miss: the size of aligned extent that would have cost least of late.

Each size has a shadow, which knows what would be in memory had that size been used, and holds no data. So
learning reads nothing. Grannæs and Natvig tune a processor's prefetcher that way ("Dynamic Parameter Tuning
for Hardware Prefetching Using Shadow Tagging").
"""

cimport cython
from libc.stdlib cimport calloc, free

from fusecache.policy.arena cimport mix

cdef enum:
    SMALLEST_SHIFT = 2
    REGION_SHIFT = 14  # 64 MiB

cdef double KEPT = 255.0 / 256
cdef double WORTHWHILE = 0.9  # of the plain cost: a smaller gain is not worth the bytes, or may be chance


@cython.final
cdef class Shadows:
    """A pool's images share them, as they share the memory of `room_blocks` that the shadows stand for."""

    def __cinit__(self, uint32_t room_blocks):
        self.room_blocks = room_blocks
        self.entries = <Entry*>calloc(SIZES * SHADOW_ENTRIES, sizeof(Entry))
        if self.entries == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.entries)

    cdef uint32_t take_in(self, int size, uint64_t first_key, uint64_t last_key) noexcept:
        """The blocks that this size would have to read."""
        cdef int shift = SMALLEST_SHIFT + size
        cdef uint32_t tag, before = self.taken[size]
        cdef uint64_t extent, hashed
        cdef Entry* entry
        for extent in range(first_key >> shift, (last_key >> shift) + 1):
            hashed = mix(extent)
            entry, tag = &self.entries[size * SHADOW_ENTRIES + hashed % SHADOW_ENTRIES], hashed >> 32 | 1
            if entry.tag != tag or self.taken[size] - entry.taken_at >= self.room_blocks:
                entry.tag, entry.taken_at = tag, self.taken[size]
                self.taken[size] += 1U << shift
        return self.taken[size] - before


@cython.final
cdef class Extents:
    """Each region of a device has costs of its own, since a table may lie beside a tree of small files."""

    cdef uint32_t choose(
        self, Shadows shadows, uint64_t first_key, uint64_t end_key, double fixed_blocks, uint32_t limit
    ) noexcept:
        """Learns from a miss. Returns the extent's blocks; 1 is none."""
        cdef Costs* costs = &self.costs[mix(first_key >> REGION_SHIFT) % REGIONS]
        cdef uint32_t read, best = 1
        cdef int size
        costs.plain = KEPT * costs.plain + fixed_blocks + (end_key - first_key)
        cdef double least = WORTHWHILE * costs.plain
        for size in range(SIZES):
            read = shadows.take_in(size, first_key, end_key - 1)
            costs.by_size[size] = KEPT * costs.by_size[size] + (fixed_blocks + read if read else 0)
            if costs.by_size[size] < least and 1U << SMALLEST_SHIFT + size <= limit:
                best, least = 1U << SMALLEST_SHIFT + size, costs.by_size[size]
        return best
