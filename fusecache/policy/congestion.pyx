"""Tells which cache devices are too slow to be worth using for clean data. Times are seconds.

A transfer that is late, or a silence as long, is a strike, and an answer in time clears the strikes. Those
that are under way together make one strike, so a pause of our own process, which makes all late at once, is
not enough. Nor is a deep queue: each transfer is given time for the bytes that are ahead of it.
"""

cdef enum:
    STRIKES = 3
    BACKLOG = 256  # with so many transfers waiting, one strike is enough
    HOLD_TICKS = 3
    SLOWEST_BYTES_PER_SECOND = 50_000_000
    MOST_THRESHOLDS_FOR_QUEUE = 8  # or a queue that only grows would excuse a stall for ever


cdef class Congestion:
    def configure(self, uint64_t read_us, uint64_t write_us):
        """A threshold of 0 is never exceeded."""
        cdef int cache, write
        for write, seconds in enumerate((read_us / 1e6, write_us / 1e6)):
            if seconds != self.thresholds[write]:
                self.thresholds[write] = seconds
                for cache in range(MOST_WATCHED):
                    self.queues[cache][write].strikes = 0
                    self.hold(cache, write, 0)

    cpdef double began(self, int cache, bint write, uint64_t size, double now) noexcept:
        """Returns when the transfer is due."""
        cdef Queue* queue = &self.queues[cache][write]
        if queue.transfers:
            self.look_for_stall(cache, write, now)
        else:
            queue.heard_at = now
        queue.transfers += 1
        queue.bytes += size
        return now + self.patience(cache, write)

    cpdef void ended(self, int cache, bint write, uint64_t size, double due, double now) noexcept:
        cdef Queue* queue = &self.queues[cache][write]
        if now <= due:
            queue.strikes = 0
        elif not queue.excused or queue.transfers >= BACKLOG:
            self.strike(cache, write, now)
        queue.excused -= queue.excused > 0
        queue.transfers -= 1
        queue.bytes -= size
        queue.heard_at = now

    def tick(self, int cache, double now):
        """Once a second. A device that is tried again keeps its strikes, so one more ends the trial."""
        cdef int write
        for write in range(2):
            self.hold(cache, write, max(self.queues[cache][write].hold - 1, 0))
            if self.queues[cache][write].transfers:
                self.look_for_stall(cache, write, now)

    cdef double patience(self, int cache, bint write) noexcept:
        cdef double threshold = self.thresholds[write]
        cdef double queued = self.queues[cache][0].bytes + self.queues[cache][1].bytes
        cdef double ahead = queued * (1.0 / SLOWEST_BYTES_PER_SECOND)
        return threshold + min(ahead, MOST_THRESHOLDS_FOR_QUEUE * threshold)

    cdef void look_for_stall(self, int cache, bint write, double now) noexcept:
        if now - self.queues[cache][write].heard_at > self.patience(cache, write):
            self.strike(cache, write, now)

    cdef void strike(self, int cache, bint write, double now) noexcept:
        cdef Queue* queue = &self.queues[cache][write]
        if not self.thresholds[write] or (queue.strikes and now - queue.struck_at <= self.thresholds[write]):
            return
        queue.strikes = min(queue.strikes + 1, <int>STRIKES)
        queue.struck_at, queue.excused = now, queue.transfers
        if queue.strikes == STRIKES or queue.transfers >= BACKLOG:
            self.hold(cache, write, HOLD_TICKS)

    cdef void hold(self, int cache, bint write, int ticks) noexcept:
        cdef uint32_t* slow = &self.slow_writes if write else &self.slow_reads
        self.queues[cache][write].hold = ticks
        slow[0] = slow[0] & ~(1U << cache) | <uint32_t>(ticks > 0) << cache
