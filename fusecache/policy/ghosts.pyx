"""What is remembered of evicted blocks: a short note each, in under three bytes.

A set is one 64-bit word with three entries, the newest lowest, so a new entry shifts the oldest out. An entry
is a fingerprint and the note. One search in 5,000 for an unknown block finds another block's note.
"""

from fusecache.policy.arena cimport Arena, below

cdef enum:
    WAYS = 3
    ENTRY_BITS = 21
    FINGERPRINTS = (1 << (ENTRY_BITS - NOTE_BITS)) - 1  # 0 is an empty entry's


cdef inline uint64_t fingerprint(uint64_t hashed) noexcept:
    return 1 + ((hashed & 0xffffffffULL) * FINGERPRINTS >> 32)


cdef class Ghosts:
    """Borrows its memory from `arena`, which must outlive it."""

    def __init__(self, Arena arena, uint64_t count):
        self.set_count = count // WAYS + 1
        self.sets = <uint64_t*>arena.zeros(self.set_count, sizeof(uint64_t))

    cdef void add(self, uint64_t hashed, unsigned note) noexcept:
        cdef uint64_t* entries = self.sets + below(hashed, self.set_count)
        cdef uint64_t staying = entries[0] & ((1ULL << (WAYS - 1) * ENTRY_BITS) - 1)
        entries[0] = staying << ENTRY_BITS | fingerprint(hashed) << NOTE_BITS | note

    cdef int find(self, uint64_t hashed, bint take) noexcept:
        """The block's note, or -1. `take` forgets it."""
        cdef uint64_t* entries = self.sets + below(hashed, self.set_count)
        cdef uint64_t entry, wanted = fingerprint(hashed)
        cdef int way, shift
        for way in range(WAYS):
            shift = way * ENTRY_BITS
            entry = entries[0] >> shift
            if entry >> NOTE_BITS & FINGERPRINTS == wanted:
                if take:
                    entries[0] = entry >> ENTRY_BITS << shift | entries[0] & ((1ULL << shift) - 1)
                return entry & ((1 << NOTE_BITS) - 1)
        return -1
