"""smq's multiqueue: 64 lists from cold to hot, each from old to new, linked by index."""

from fusecache.policy.base cimport NO_SLOT


cdef Levels levels_over(Link* links, uint8_t* marks):
    cdef Levels queue = Levels()
    cdef int level
    queue.links, queue.marks, queue.evening = links, marks, LEVELS - 1
    for level in range(LEVELS):
        queue.oldest[level] = queue.newest[level] = NO_SLOT
    return queue


cdef class Levels:
    cdef void push(self, uint32_t entry, int level) noexcept:
        self.marks[entry] = level << LEVEL_SHIFT | self.marks[entry] & ((1 << LEVEL_SHIFT) - 1)
        self.join(self.newest[level], entry, level)
        self.join(entry, NO_SLOT, level)
        self.sizes[level] += 1
        self.count += 1

    cdef void remove(self, uint32_t entry) noexcept:
        cdef int level = level_of(self, entry)
        self.join(self.links[entry].older, self.links[entry].newer, level)
        self.sizes[level] -= 1
        self.count -= 1

    cdef void replace(self, uint32_t old, uint32_t new) noexcept:
        """`new`, which has the same mark, takes the place of `old`."""
        self.join(self.links[old].older, new, level_of(self, old))
        self.join(new, self.links[old].newer, level_of(self, old))

    cdef void lift(self, uint32_t entry, int jump) noexcept:
        """Swaps it with the oldest entry `jump` levels up, so that no level changes its size."""
        cdef int level = level_of(self, entry), higher = min(level + jump, LEVELS - 1)
        cdef uint32_t displaced = self.oldest[higher]
        self.remove(entry)
        if higher != level and displaced != NO_SLOT:
            self.remove(displaced)
            self.push(displaced, level)
        self.push(entry, higher)

    cdef uint32_t coldest_from(self, int level) noexcept:
        """The oldest entry of the first level from this one up that has any, or NO_SLOT."""
        while level < LEVELS and not self.sizes[level]:
            level += 1
        return self.oldest[level] if level < LEVELS else NO_SLOT

    cdef void redistribute(self, int top_levels, uint32_t top_entries) noexcept:
        """Sets each level's size: the top levels share so many entries, and the others share the rest.

        `even_out` does the moving, a little at a time. A redistribution that is under way finishes first.
        """
        if self.evening < LEVELS - 1:
            return
        top_entries = min(top_entries, self.count)
        self.share(self.count - top_entries, 0, LEVELS - top_levels)
        self.share(top_entries, LEVELS - top_levels, LEVELS)
        self.evening = 0

    cdef void even_out(self, int moves) noexcept:
        cdef uint32_t entry
        cdef int level
        while moves and self.evening < LEVELS - 1:
            level, entry = self.evening, NO_SLOT
            if self.sizes[level] < self.targets[level]:
                entry = self.coldest_from(level + 1)
            elif self.sizes[level] > self.targets[level]:
                entry, level = self.newest[level], level + 1
            if entry == NO_SLOT:
                self.evening += 1
            else:
                self.remove(entry)
                self.push(entry, level)
                moves -= 1

    cdef void join(self, uint32_t older, uint32_t newer, int level) noexcept:
        if older == NO_SLOT:
            self.oldest[level] = newer
        else:
            self.links[older].newer = newer
        if newer == NO_SLOT:
            self.newest[level] = older
        else:
            self.links[newer].older = older

    cdef void share(self, uint32_t entries, int first, int end) noexcept:
        cdef uint32_t at, levels = end - first
        for at in range(levels):
            self.targets[first + at] = entries // levels + (at < entries % levels)
