"""What one device's reads should take along. It hears of each hit and miss, and is asked after a miss."""

cimport cython

cdef enum:
    BLOCK = 4096
    SHORT_RUN = 32   # blocks; up to here, a run may just be a visit to a neighbourhood
    LONG_RUN = 8     # windows; from here on, the next one is read before it is needed


@cython.final
cdef class Planner:
    def __cinit__(self):
        self.cost, self.runs, self.extents = ReadCost(), Runs(), Extents()

    cdef void hit(self, Keys asked) noexcept:
        self.runs.follow(asked.first, asked.end, False)

    cdef void miss(self, Keys asked, Keys missed, Shadows shadows) noexcept:
        """Of the cache, even if what was read ahead serves it. `missed` spans all that the cache lacked."""
        cdef double fixed = self.cost.fixed_blocks
        self.limit = min(self.most_bytes // BLOCK, <uint64_t>self.cost.most_blocks) if fixed else 0
        self.run, self.asked = self.runs.follow(asked.first, asked.end, True), asked
        self.forward = 0 if self.run == NULL else self.runs.worth_reading(self.run, fixed, self.limit)
        self.extent = 1
        if not self.forward or self.run.length < SHORT_RUN:
            self.extent = self.extents.choose(shadows, missed.first, missed.end, fixed, self.limit)

    cdef bint bridges(self, uint64_t gap_blocks, uint32_t gaps) noexcept:
        """Whether one read across the gaps costs less than a read for each part."""
        return gap_blocks <= min(self.cost.fixed_blocks * gaps, self.limit)

    cdef Keys widen(self, Keys needed, uint64_t gap_blocks, uint64_t last_read_end) noexcept:
        """Ahead of the run, and out to whole extents. The result may reach past the device's end."""
        cdef uint64_t room = self.limit - gap_blocks
        cdef uint64_t first = needed.first // self.extent * self.extent
        cdef uint64_t end = (needed.end + self.extent - 1) // self.extent * self.extent
        if self.forward:
            end = max(end, self.asked.end + self.forward)
            self.runs.resize_windows(self.run, needed.first)
        if (self.forward or self.extent > 1) and first - last_read_end < self.cost.fixed_blocks:
            first = last_read_end  # which spares a disk its seek
        end = min(end, needed.end + room)
        return Keys(needed.first - min(needed.first - first, room - (end - needed.end)), end)

    cdef Keys next_window(self) noexcept:
        """After a miss that needed no read: what a long run should not have to wait for. It may be empty."""
        if (
            self.forward > self.asked.end - self.asked.first
            and self.forward == min(self.limit, self.run.most_blocks)
            and self.run.length >= LONG_RUN * self.forward
            and self.run.read_to - self.asked.end <= self.forward // 2
        ):
            self.runs.resize_windows(self.run, self.run.read_to)
            return Keys(self.run.read_to, self.run.read_to + self.forward)
        return Keys(0, 0)

    cdef void reading(self, Keys window) noexcept:
        if self.forward:
            self.run.read_to = window.end
