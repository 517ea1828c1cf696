"""dm-cache's stochastic multiqueue (Joe Thornber, 2015): no hit counts, and levels of equal size.

A promoted block enters at the top, and its first hit in a period swaps it with the oldest of the level above.
hotspots.pyx decides which misses are promoted, and multiqueue.pyx turns cold blocks into a victim. dm-cache
evens out its levels at once; here each access and each tick make a few moves, so that no request waits.

smq was made for blocks of 32 KiB and more that are costly to move. With 4 KiB blocks that are reused soon or
never, its reluctance to promote costs many hits, and saves many writes.
"""

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from fusecache.policy.base cimport DECLINE, Occupancy
from fusecache.policy.hotspots cimport Hotspots
from fusecache.policy.levels cimport LEVELS
from fusecache.policy.multiqueue cimport PROMOTED_LANE, Multiqueue, is_queued
from fusecache.policy.ranked cimport capacity_blocks, earn_credit, slot_count

from fusecache.policy.hotspots import region_shift_for

cdef enum:
    CACHE_PERIOD_SECONDS = 60
    TICKS_PER_HOTSPOT_COUNT = 32  # in as many accesses as there are hotspots
    TICKS_PER_HOTSPOT_PERIOD = 4
    MOVES_PER_ACCESS = 8
    MOVES_PER_TICK = 4096


@cython.final
cdef class Smq(Multiqueue):
    cdef readonly Hotspots hotspots
    cdef uint8_t* seen_in  # by slot: the cache period of its last rise
    cdef uint8_t period
    cdef uint64_t capacity, accesses, period_accesses, period_seconds

    def __init__(self, Occupancy pool, settings):
        Multiqueue.__init__(self, pool, settings)
        self.capacity, self.period = capacity_blocks(pool), 1
        self.kept_level = LEVELS // 2  # smq never demotes from the upper half
        self.seen_in = <uint8_t*>self.arena.zeros(slot_count(pool), 1)
        self.size_hotspots()

    @property
    def memory_bytes(self):
        return self.arena.size_bytes + self.hotspots.arena.size_bytes

    def tick(self):
        self.size_hotspots()
        self.hotspots.tick(True)
        self.period_seconds += 1
        if self.period_seconds >= CACHE_PERIOD_SECONDS:
            self.end_period()
        self.even_out(MOVES_PER_TICK)

    def size_hotspots(self):
        shift = region_shift_for(self.capacity, self.pool.backing_blocks)
        if self.hotspots is None or self.hotspots.region_shift != shift:
            self.hotspots = Hotspots(self.capacity, shift)

    cdef void hit(self, uint32_t slot, bint first) noexcept:
        if self.seen_in[slot] != self.period and is_queued(self, slot):
            self.seen_in[slot] = self.period
            self.queue_of(slot).lift(slot, 1)
        self.count_access()

    cdef int miss(self, uint64_t key, bint write) noexcept:
        cdef bint hot = self.hotspots.promotes(key)
        self.count_access()
        # dm-cache leaves free blocks unused until a region is hot; but here a fill costs no extra read.
        return PROMOTED_LANE if hot or self.has_room() else DECLINE

    cdef void inserted(self, uint32_t slot, int lane) noexcept:
        self.seen_in[slot] = self.period - 1
        self.file(slot, LEVELS - 1)
        earn_credit(self)

    cdef void moved(self, uint32_t old, uint32_t new, int lane) noexcept:
        self.seen_in[new] = self.seen_in[old]
        Multiqueue.moved(self, old, new, lane)

    cdef void count_access(self) noexcept:
        """Periods also end by traffic: a small, fast cache turns over many times in smq's 60 seconds."""
        cdef uint32_t tick_accesses = self.hotspots.capacity // TICKS_PER_HOTSPOT_COUNT
        self.accesses += 1
        self.period_accesses += 1
        if self.accesses % tick_accesses == 0:
            self.hotspots.tick(self.accesses // tick_accesses % TICKS_PER_HOTSPOT_PERIOD == 0)
        if self.period_accesses >= self.capacity // 2:
            self.end_period()
        self.even_out(MOVES_PER_ACCESS)

    cdef void end_period(self) noexcept:
        self.period += 1
        self.period_accesses = self.period_seconds = 0
        self.clean.redistribute(0, 0)
        self.dirty.redistribute(0, 0)

    cdef void even_out(self, int moves) noexcept:
        self.hotspots.queue.even_out(moves)
        self.clean.even_out(moves)
        self.dirty.even_out(moves)
