"""What an image's requests go by, and which way each one takes."""

import numpy as np

from libc.stdint cimport uint32_t

from fusecache.devices.core cimport READ
from fusecache.engine.volume.request cimport PEEK, USER, Counters
from fusecache.policy.base cimport ALL_SECTORS, DIRTY, LOST, NO_SLOT, PINNED, make_key
from fusecache.store.entries cimport find


cdef class Router(Handler):
    def __init__(self, Guard backing not None, unsigned char[::1] counters not None):
        if counters.shape[0] < sizeof(Counters):
            raise ValueError("too little memory for the counters")
        self.backing = backing
        self.counter_memory, self.counters = counters, <Counters*>&counters[0]
        self.writers, self.backing_writers = RangeLock(), RangeLock()

    def counts(self):
        return self.counters[0]

    @property
    def requests(self):
        return self.counters.requests

    @property
    def backing_reads(self):
        """For misses; not those that sample the device."""
        return self.counters.backing_reads

    def set_pins(self, ranges):
        self.pins, self.pin_count = np.array(sorted(ranges), np.uint64).reshape(-1, 2), len(ranges)

    cpdef Route route(self, Request request) noexcept:
        if self.index is None or self.mode == NONE or self.index.tail.stopped or request.origin == PEEK:
            return BYPASS
        if request.op == READ:
            return BYPASS if request.streaming or self.avoids_cache(request) else CACHE
        if self.mode == WRITEBACK and self.index.in_use() <= self.cutoff_percent:
            # Bypassing dirty data would cost a flush of the backing device.
            if not request.streaming or self.holds_dirty(request.first, request.end_block):
                return CACHE
        if request.streaming or self.mode == WRITEAROUND or self.avoids_cache(request):
            return BYPASS
        return THROUGH

    cdef bint avoids_cache(self, Request request) noexcept:
        """While a cache device is congested, no clean data is added.

        Writes in writeback mode stay in the cache: a direct one would have to wait for its log as well.
        """
        cdef bint is_congested = self.index.congestion.slow_reads or self.index.congestion.slow_writes
        return is_congested and request.origin == USER

    cdef bint shuns(self, Request request, uint32_t slot) noexcept:
        """Whether a cached block is better read from the backing device."""
        return (
            self.index.congestion.slow_reads >> self.index.cache_of[slot >> self.index.bucket_shift] & 1
            and not self.index.words[slot] & (DIRTY | LOST)
            and request.origin == USER
            and self.backing.inner is not None
            and not (self.backing.errors_in_a_row or self.backing.overdue)
        )

    cdef bint holds_dirty(self, uint64_t first, uint64_t end) noexcept:
        cdef uint64_t block
        cdef uint32_t slot
        for block in range(first, end):
            slot = find(self.index, make_key(self.device_id, block))
            if slot != NO_SLOT and self.index.words[slot] & DIRTY:
                return True
        return False

    cdef uint64_t word_for(self, uint64_t block) noexcept:
        cdef uint64_t word = ALL_SECTORS | make_key(self.device_id, block)
        cdef int low = 0, high = self.pin_count, at
        while low < high:
            at = (low + high) >> 1
            if block < self.pins[at, 0]:
                high = at
            elif block >= self.pins[at, 1]:
                low = at + 1
            else:
                return word | PINNED
        return word
