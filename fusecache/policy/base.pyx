"""What the store tells a replacement policy, and what it asks of one."""


cdef class Occupancy:
    """The part of the index that a policy may read. Only `heat` is the policy's to write."""


cdef class Policy:
    """Evicts the oldest bucket without dirty data; subclasses do better.

    A policy is made for a pool that may be full already: at a start, on a switch of policy, and whenever
    the pool gains or loses buckets. It then learns what it can from `heat`, whoever wrote that. So a block
    or a bucket may be reported that it was never asked about.
    """

    def __init__(self, Occupancy pool, settings):
        self.pool = pool
        self.configure(settings)

    def configure(self, settings):
        """Takes the pool's tunables, at first and after each change."""

    def learn(self):
        """One short step of taking in what the pool holds. Returns whether more steps must follow.

        The policy is in use meanwhile.
        """
        return False

    def tick(self):
        """Called once a second, with or without requests."""

    def priorities(self):
        """By bucket, from 0 to 65535 with the next victim lowest, or None to go by age alone."""
        return None

    cdef void hit(self, uint32_t slot, bint first) noexcept:
        """A request that is not bypassed reads or writes this cached block; `first` once a request."""

    cdef int miss(self, uint64_t key, bint write) noexcept:
        """Such a request touches an uncached block: its lane, or DECLINE.

        A write in writeback mode is cached in any case, in a dirty lane.
        """
        return 0

    cdef void inserted(self, uint32_t slot, int lane) noexcept:
        """A block has arrived. `lane` is what `miss` answered, or 0 for DECLINE. Its heat is 0."""

    cdef void moved(self, uint32_t old, uint32_t new, int lane) noexcept:
        """A block has a new slot, and its heat was copied. `lane` is REWRITE, DIRTY_LANE or `keep`'s."""

    cdef void removed(self, uint32_t slot, bint evicted) noexcept:
        """A block is about to leave the cache, by reclaim or else because it is out of date."""

    cdef void opened(self, uint32_t bucket, int lane) noexcept:
        pass

    cdef void closed(self, uint32_t bucket) noexcept:
        """The bucket is full, or reclaim has put it back because it could not be emptied."""

    cdef void cleaned(self, uint32_t bucket) noexcept:
        """A CLOSED bucket has lost its last dirty or pinned block."""

    cdef void freed(self, uint32_t bucket) noexcept:
        """The bucket is empty. It need not have been a victim: its blocks may all have been rewritten."""

    cpdef int64_t victim(self):
        """A CLOSED bucket to empty, or -1 if none will do. Its dirty and pinned blocks will be copied."""
        cdef Occupancy pool = self.pool
        cdef int64_t best = -1
        cdef uint32_t bucket
        for bucket in range(pool.bucket_count):
            if pool.state[bucket] == CLOSED and not pool.dirty[bucket] and not pool.pinned[bucket]:
                if best < 0 or pool.opened_at[bucket] < pool.opened_at[best]:
                    best = bucket
        return best

    cdef int keep(self, uint32_t slot) noexcept:
        """For each clean block of the victim: the lane to copy it to, or DECLINE to evict it."""
        return DECLINE
