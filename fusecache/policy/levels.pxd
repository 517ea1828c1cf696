from libc.stdint cimport uint8_t, uint32_t, uint64_t

cdef enum:
    LEVELS = 64
    LEVEL_SHIFT = 2  # an entry's mark holds its level above two bits that are the owner's

cdef struct Link:
    uint32_t older
    uint32_t newer


cdef class Levels:
    cdef Link* links     # by entry, like the marks; several queues may share both
    cdef uint8_t* marks
    cdef uint32_t oldest[LEVELS]
    cdef uint32_t newest[LEVELS]
    cdef uint32_t sizes[LEVELS]
    cdef uint32_t targets[LEVELS]
    cdef uint32_t count
    cdef int evening  # the level that redistribution has come to

    cdef void push(self, uint32_t entry, int level) noexcept
    cdef void remove(self, uint32_t entry) noexcept
    cdef void replace(self, uint32_t old, uint32_t new) noexcept
    cdef void lift(self, uint32_t entry, int jump) noexcept
    cdef uint32_t coldest_from(self, int level) noexcept
    cdef void redistribute(self, int top_levels, uint32_t top_entries) noexcept
    cdef void even_out(self, int moves) noexcept

    cdef void join(self, uint32_t older, uint32_t newer, int level) noexcept
    cdef void share(self, uint32_t entries, int first, int end) noexcept


cdef Levels levels_over(Link* links, uint8_t* marks)


cdef inline int level_of(Levels queue, uint32_t entry) noexcept:
    return queue.marks[entry] >> LEVEL_SHIFT
