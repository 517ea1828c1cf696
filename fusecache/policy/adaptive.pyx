"""The default policy: evicts what is least likely to be used soon, by what this workload has shown so far.

Each block has a kind (history.pxd) and an age, and the reuse table says what such a block is worth. The
victim is the least valuable of a few buckets. Its worth sets the price of a slot, and the blocks in it that
are worth clearly more than that price are copied.

Ages run on a clock of misses: a turn is as many as the cache has blocks. A scan would race that clock forward
until all that is cached looked stale. So read misses have an allowance, which only the reuse of missed blocks
refills. Beyond it they are strays: they are cached, but the clock stands still and they are the first to go.

Ghosts remember about one cache's worth of evicted blocks, so that one that returns is known. A restart keeps
each block's kind; ages, ghosts and hit rates are learnt again.

The constants were chosen with the four traces of `make hit-ratio` in view. So judge a change by the synthetic
loads of tests/policy too.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from fusecache.policy.arena cimport mix
from fusecache.policy.base cimport DECLINE, DIRTY, KEY_MASK, REWRITE, Occupancy
from fusecache.policy.ghosts cimport Ghosts
from fusecache.policy.history cimport KIND_SHIFT, SLOW_SHIFT, STRAY, WRITTEN, Decay, decay_at, reused
from fusecache.policy.ranked cimport (
    RankedPolicy, capacity_blocks, earn_credit, evictable, slot_count, spend_credit
)
from fusecache.policy.reuse cimport HORIZON, TURN, Outlook, ReuseTable, outlook

cdef enum:  # lanes: blocks that will leave together share a bucket
    BRIEF
    LASTING
    WRITTEN_THROUGH
    STRAYS

cdef enum:
    MISS_WEIGHT = 4        # on the clock, where a hit weighs 1
    ECHO_STEPS = 4         # a use this soon after the last is part of the same task, and proves nothing
    ECHO_SLOTS = 1024
    MISSES_PER_REUSE = 8   # what a first reuse adds to the allowance
    GHOST_STEPS = TURN // 4  # the unit of a ghost's time
    SWEEP_STEPS = 1 << 15  # half the clock's range
    DRAWN_BUCKETS = 32
    APPRAISED_BLOCKS = 128  # of one bucket
    STRAY_RANK = 1
    SHORTLIST = 8          # recent buckets, and the runners-up of the last choice

cdef float COPY_MARGIN = 0.25  # above the price, while there is credit to spare
cdef float LEAST_PROFIT = 0.03  # hits that a copy must promise
cdef float FIRST_PRICE = 0.2  # hits a turn
cdef float LEAST_PRICE = 0.004
cdef float STRAY_WORTH = 1e-6


@cython.final
cdef class Adaptive(RankedPolicy):
    cdef ReuseTable table
    cdef Ghosts ghosts
    cdef uint16_t* used_at  # by slot, on the table's clock; a stray's is on `stray_now`
    cdef uint16_t stray_now  # the same clock, but never held still
    cdef uint64_t progress, stray_progress, step_weight, next_swept
    cdef int64_t allowance, most_allowance
    cdef uint16_t echoes[ECHO_SLOTS]
    cdef uint32_t shortlist[SHORTLIST]
    cdef uint32_t closings, priced_victims
    cdef float copy_above
    cdef Decay decay  # of the last hit: the blocks of one request are mostly of one age

    def __init__(self, Occupancy pool, settings):
        cdef uint64_t capacity = capacity_blocks(pool)
        RankedPolicy.__init__(self, pool, settings)
        self.table = ReuseTable(self.arena, capacity)
        self.ghosts = Ghosts(self.arena, capacity + capacity // 8)
        self.used_at = <uint16_t*>self.arena.zeros(slot_count(pool), sizeof(uint16_t))
        self.step_weight = MISS_WEIGHT * max(capacity, 256ULL)
        self.allowance = self.most_allowance = max(capacity // 8, 2ULL << pool.bucket_shift)
        self.table.price = self.copy_above = FIRST_PRICE
        self.decay = decay_at(0)
        # Heat outlasts a restart and ages do not, so whatever is cached already starts at this age.
        self.table.now = self.stray_now = TURN // 8

    cdef void hit(self, uint32_t slot, bint first) noexcept:
        cdef uint64_t hashed = self.hash_of(slot)
        cdef uint8_t heat = self.pool.heat[slot]
        cdef uint16_t age = self.age_of(slot)
        if self.note_use(hashed) and age < ECHO_STEPS:
            return
        # A backup comes across every old block in the cache, so only a prompt first reuse counts.
        if heat == STRAY or (not heat >> SLOW_SHIFT and age < TURN // 4):
            self.allow_more()
        if age != self.decay.age:
            self.decay = decay_at(age)
        self.start_waiting(slot, hashed, reused(heat, self.decay, self.random()))
        self.advance(1, True)

    cdef int miss(self, uint64_t key, bint write) noexcept:
        cdef int note = self.ghosts.find(mix(key), False)
        cdef bint stray
        if note >= 0:
            self.allow_more()
        stray = not write and not self.allowance
        self.allowance -= not (write or stray)
        self.advance(MISS_WEIGHT, not stray)
        if write or stray:
            return WRITTEN_THROUGH if write else STRAYS
        return lane_for(outlook(self.table, self.heat_from(note, 0x8000) >> KIND_SHIFT, 0))

    cdef void inserted(self, uint32_t slot, int lane) noexcept:
        cdef uint64_t hashed = self.hash_of(slot)
        cdef uint8_t heat = self.heat_from(self.ghosts.find(hashed, True), self.random())
        if lane == WRITTEN_THROUGH or self.pool.words[slot] & DIRTY:
            heat |= WRITTEN
        self.note_use(hashed)
        self.start_waiting(slot, hashed, STRAY if lane == STRAYS else heat)
        earn_credit(self)

    cdef void moved(self, uint32_t old, uint32_t new, int lane) noexcept:
        self.used_at[new] = self.used_at[old]
        if lane != REWRITE:
            return
        earn_credit(self)
        if self.pool.heat[new] == STRAY:
            self.start_waiting(new, self.hash_of(new), WRITTEN)
        else:
            self.pool.heat[new] |= WRITTEN
            self.table.relabel(self.hash_of(new), self.pool.heat[new] >> KIND_SHIFT)

    cdef void removed(self, uint32_t slot, bint evicted) noexcept:
        """A ghost's note is its slow count, and four bits of the time of its last use."""
        # The age is capped so that this short time does not come round while the ghost is remembered.
        cdef uint16_t used_at = self.table.now - min(self.age_of(slot), <uint16_t>(2 * TURN))
        cdef unsigned note = self.pool.heat[slot] >> SLOW_SHIFT << 4 | used_at // GHOST_STEPS & 15
        if evicted:
            self.ghosts.add(self.hash_of(slot), note)

    cdef void opened(self, uint32_t bucket, int lane) noexcept:
        self.rank(bucket, STRAY_RANK if lane == STRAYS else 0)

    cdef void closed(self, uint32_t bucket) noexcept:
        self.enter(bucket)
        self.closings += 1
        self.shortlist[self.closings % (SHORTLIST // 2)] = bucket

    cdef bint precedes(self, uint32_t bucket, uint32_t other) noexcept:
        """The higher rank comes first, since buckets from before this policy was made have rank 0."""
        if self.ranks[bucket] != self.ranks[other]:
            return self.ranks[bucket] > self.ranks[other]
        return self.pool.opened_at[bucket] < self.pool.opened_at[other]

    cpdef int64_t victim(self):
        cdef int64_t best = self.lowest(), bucket
        cdef float least, worth
        cdef int at
        if best < 0:
            return -1
        # The less credit there is, the more a block must be worth to be copied.
        self.copy_above = self.table.price * (
            1 + COPY_MARGIN / (0.01 + self.credit / <float>self.most_credit)
        )
        least = self.appraise(best)
        if self.ranks[best] and least > self.table.price:
            self.rank(best, 0)  # its strays were used after all
        for at in range(SHORTLIST + DRAWN_BUCKETS):
            bucket = self.shortlist[at] if at < SHORTLIST else self.drawn()
            if bucket == best or not evictable(self.pool, bucket) or self.pool.busy[bucket]:
                continue
            worth = self.appraise(bucket)
            if worth < least:
                self.shortlist[SHORTLIST // 2 + self.random() % (SHORTLIST // 2)] = best
                best, least = bucket, worth
        if not self.ranks[best]:
            self.reprice(least)
        return best

    cdef int keep(self, uint32_t slot) noexcept:
        cdef Outlook* ahead = outlook(self.table, self.pool.heat[slot] >> KIND_SHIFT, self.age_of(slot))
        if self.worth_of(slot) <= self.copy_above or ahead.profit < LEAST_PROFIT:
            return DECLINE
        return lane_for(ahead) if spend_credit(self, slot) else DECLINE

    cdef float appraise(self, uint32_t bucket) noexcept:
        """The mean worth of its slots. A block that would be copied is not lost, so it counts for less."""
        cdef uint64_t blocks = 1 << self.pool.bucket_shift, first = bucket * blocks, at
        cdef uint64_t looks = min(blocks, <uint64_t>APPRAISED_BLOCKS), stride = blocks // looks
        cdef float capped = 0, whole = 0, worth
        for at in range(looks):
            if self.pool.words[first + at * stride]:
                worth = self.worth_of(first + at * stride)
                capped += min(worth, self.copy_above)
                whole += min(worth, 64 * self.copy_above)
        # A trace of the excess still tells buckets apart when the price is far too low.
        return (capped + (whole - capped) / 256) / looks

    cdef inline float worth_of(self, uint32_t slot) noexcept:
        cdef uint8_t heat = self.pool.heat[slot]
        if heat == STRAY:
            return STRAY_WORTH
        # However stale, a block that was ever reused outlasts a scan.
        return (
            outlook(self.table, heat >> KIND_SHIFT, self.table.now - self.used_at[slot]).worth
            + 2 * STRAY_WORTH * (heat >> SLOW_SHIFT)
        )

    cdef void reprice(self, float worth) noexcept:
        """The price is the mean worth of the victims of the last quarter of a turn."""
        cdef uint32_t window = min(max(self.pool.data_buckets, 16U), 2048U) >> 2
        self.priced_victims = min(self.priced_victims + 1, window)
        self.table.price += (worth - self.table.price) / self.priced_victims
        self.table.price = max(self.table.price, LEAST_PRICE)

    cdef void start_waiting(self, uint32_t slot, uint64_t hashed, uint8_t heat) noexcept:
        self.pool.heat[slot] = heat
        self.used_at[slot] = self.stray_now if heat == STRAY else self.table.now
        self.table.used(hashed, -1 if heat == STRAY else heat >> KIND_SHIFT)

    cdef uint8_t heat_from(self, int note, uint64_t random) noexcept:
        if note < 0:
            return 0
        cdef uint16_t age = ((self.table.now // GHOST_STEPS - note) & 15) * GHOST_STEPS + GHOST_STEPS // 4
        return reused(note >> 4 << SLOW_SHIFT, decay_at(age), random)

    cdef inline bint note_use(self, uint64_t hashed) noexcept:
        """Whether the block was among the last thousand or so to be used."""
        cdef bint recent = self.echoes[hashed % ECHO_SLOTS] == hashed >> 48
        self.echoes[hashed % ECHO_SLOTS] = hashed >> 48
        return recent

    cdef inline void allow_more(self) noexcept:
        self.allowance = min(self.allowance + MISSES_PER_REUSE, self.most_allowance)

    cdef void advance(self, unsigned weight, bint ages) noexcept:
        self.stray_progress += weight * TURN
        while self.stray_progress >= self.step_weight:
            self.stray_progress -= self.step_weight
            self.stray_now += 1
        self.progress += weight * TURN * ages
        while self.progress >= self.step_weight:
            self.progress -= self.step_weight
            self.table.step()
            self.sweep()

    cdef void sweep(self) noexcept:
        """Holds the oldest blocks at the horizon, or the clock would come round and make them young."""
        cdef uint64_t slots = slot_count(self.pool), _
        for _ in range(slots // SWEEP_STEPS + 1):
            self.next_swept = self.next_swept + 1 if self.next_swept + 1 < slots else 0
            if self.pool.heat[self.next_swept] != STRAY and self.age_of(self.next_swept) > HORIZON:
                self.used_at[self.next_swept] = self.table.now - HORIZON

    cdef inline uint16_t age_of(self, uint32_t slot) noexcept:
        return (self.stray_now if self.pool.heat[slot] == STRAY else self.table.now) - self.used_at[slot]

    cdef inline uint64_t hash_of(self, uint32_t slot) noexcept:
        return mix(self.pool.words[slot] & KEY_MASK)


cdef inline int lane_for(Outlook* ahead) noexcept:
    return BRIEF if ahead.life < 1 else LASTING
