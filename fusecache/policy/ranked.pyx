"""The buckets that could be victims, in a heap by rank. Every policy builds on this.

A bucket enters when it is closed and clean. One that turns out to be dirty, pinned or being emptied leaves
when it is next looked at, and comes back through `cleaned` or `closed`. So no search passes over it twice.
"""

from fusecache.policy.arena cimport below, mix

cdef enum:
    DETOURS = 8  # buckets to try in place of one with a transfer under way
    LEARNING_STEP = 1 << 16  # slots, or empty buckets


cdef class RankedPolicy(Policy):
    """Evicts the bucket of lowest rank, and the oldest among equals."""

    def __cinit__(self):
        self.arena = Arena()

    def __init__(self, Occupancy pool, settings):
        """Takes the first step of learning, which is all of it in a small pool."""
        self.ranks = <uint64_t*>self.arena.zeros(pool.bucket_count, sizeof(uint64_t))
        self.places = <uint32_t*>self.arena.zeros(pool.bucket_count, sizeof(uint32_t))
        self.heap = <uint32_t*>self.arena.zeros(pool.bucket_count + 1, sizeof(uint32_t))
        self.most_credit = capacity_blocks(pool)
        Policy.__init__(self, pool, settings)
        self.learn()

    def learn(self):
        cdef uint32_t bucket, work = 0
        while self.learnt < self.pool.bucket_count and work < LEARNING_STEP:
            bucket = self.learnt
            self.learnt += 1
            if self.pool.live[bucket]:
                self.study(bucket)
            self.enter(bucket)
            work += 1 << self.pool.bucket_shift if self.pool.live[bucket] else 1
        return self.learnt < self.pool.bucket_count

    cdef void study(self, uint32_t bucket) noexcept:
        """Takes in the heat of a bucket's blocks."""

    @property
    def memory_bytes(self):
        return self.arena.size_bytes

    cdef void closed(self, uint32_t bucket) noexcept:
        self.enter(bucket)

    cdef void cleaned(self, uint32_t bucket) noexcept:
        self.enter(bucket)

    cdef void freed(self, uint32_t bucket) noexcept:
        self.leave(bucket)
        if bucket == self.copied_from:
            self.copied_blocks = 0

    cpdef int64_t victim(self):
        return self.lowest()

    cdef void rank(self, uint32_t bucket, uint64_t rank) noexcept:
        self.ranks[bucket] = rank
        if self.places[bucket]:
            self.settle(bucket, self.places[bucket])

    cdef int64_t lowest(self) noexcept:
        """The first candidate, or one close to it if reclaim would have to wait for that one; or -1."""
        cdef uint32_t place, bucket
        while self.candidates and not evictable(self.pool, self.heap[1]):
            self.leave(self.heap[1])
        for place in range(1, min(self.candidates, <uint32_t>DETOURS) + 1):
            bucket = self.heap[place]
            if evictable(self.pool, bucket) and not self.pool.busy[bucket]:
                return bucket
        return <int64_t>self.heap[1] if self.candidates else -1

    cdef int64_t drawn(self) noexcept:
        """Any candidate, each as likely as the others; or -1."""
        cdef uint32_t bucket, detours = 0
        while self.candidates:
            bucket = self.heap[1 + below(self.random(), self.candidates)]
            if not evictable(self.pool, bucket):
                self.leave(bucket)
            elif self.pool.busy[bucket] and detours < DETOURS:
                detours += 1
            else:
                return bucket
        return -1

    cdef uint64_t random(self) noexcept:
        """The same sequence in every run, so that a replay can be repeated."""
        self.draws += 1
        return mix(self.draws)

    cdef void enter(self, uint32_t bucket) noexcept:
        if not self.places[bucket] and evictable(self.pool, bucket):
            self.candidates += 1
            self.settle(bucket, self.candidates)

    cdef void leave(self, uint32_t bucket) noexcept:
        cdef uint32_t place = self.places[bucket], last = self.heap[self.candidates]
        if not place:
            return
        self.places[bucket] = 0
        self.candidates -= 1
        if last != bucket:
            self.settle(last, place)

    cdef bint precedes(self, uint32_t bucket, uint32_t other) noexcept:
        if self.ranks[bucket] != self.ranks[other]:
            return self.ranks[bucket] < self.ranks[other]
        return self.pool.opened_at[bucket] < self.pool.opened_at[other]

    cdef void settle(self, uint32_t bucket, uint64_t place) noexcept:
        """Puts a bucket into the heap's vacant `place`, or as far above or below it as order demands."""
        cdef uint64_t other
        while True:
            other = place * 2
            if other < self.candidates and self.precedes(self.heap[other + 1], self.heap[other]):
                other += 1
            if place > 1 and self.precedes(bucket, self.heap[place // 2]):
                other = place // 2
            elif other > self.candidates or not self.precedes(self.heap[other], bucket):
                break
            self.heap[place] = self.heap[other]
            self.places[self.heap[place]] = place
            place = other
        self.heap[place], self.places[bucket] = bucket, place


cdef class Fifo(RankedPolicy):
    """Evicts the bucket that was opened first: all ranks are equal."""


cdef class Random(RankedPolicy):
    cpdef int64_t victim(self):
        return self.drawn()
