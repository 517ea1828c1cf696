"""Recognises sequential streams among a device's requests, as bcache does."""

cdef enum:
    STREAM_SECONDS = 5


cdef class Streams:
    """A ring of where recent streams ended. A request continues the one that ends where it starts."""

    cdef uint64_t follow(self, uint64_t offset, uint64_t length, uint32_t second) noexcept:
        """The length of this request's stream, with the request itself."""
        cdef unsigned age, at = 0
        cdef uint64_t total = length
        for age in range(STREAMS):
            at = (self.newest - age) % STREAMS
            if self.ends[at] == offset:
                if second - self.seen_at[at] <= STREAM_SECONDS:
                    total += self.lengths[at]
                self.ends[at] = self.lengths[at] = 0
                break
        # A busy stream keeps its place while that is young, so that it does not push the others out.
        if total == length or age >= STREAMS // 2:
            at = self.newest = (self.newest + 1) % STREAMS
        self.ends[at], self.lengths[at], self.seen_at[at] = offset + length, total, second
        return total
