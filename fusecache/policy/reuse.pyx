"""Learns how soon blocks of each kind are used again, and from that what a slot spent on one is worth.

It follows a fixed number of blocks, chosen by hash, from one use to the next, cached or not. So what it
learns does not depend on what was evicted. As in a life table, the hit rate of a kind at an age is the hits
seen at that age over the time that blocks spent waiting at it; a block that is lost from sight still counts
for as long as it was seen. Worth is hit density, after LHD (Beckmann, Chen and Cidon, NSDI 2018): hits a
turn, if the block is kept for the best length of time. It can rise with age, which keeps part of a loop that
is larger than the cache.

A block that was reused after a short time has a grace, so that a small new working set need not wait to be
learnt.
"""

from libc.math cimport sqrtf

from fusecache.policy.arena cimport Arena, below, mix

cdef enum:
    MOST_SAMPLES = 1 << 15
    FOLLOWED_TURNS = 4  # on average, before another block takes the sample's place
    SWEEP_STEPS = 128   # all waits are brought up to date this often
    FAMILY_HITS = 4     # the family's rate weighs as much as this many hits of the kind's own
    LASTING_HITS = 8    # and the lasting rate as much as this many recent hits
    GRACE_STEPS = TURN // 5
    GRACE_PRICES = 4

# Evidence fades over 20 turns, and over half a turn: one follows a steady load, the other a change.
cdef float LASTING_FADE = 1 - KINDS / (20.0 * TURN), RECENT_FADE = 1 - KINDS / (0.5 * TURN)

# Hits a turn for each step of the slow count. A hot set that falls silent, as by night, tends to come back.
cdef float RETURN_RATE = 0.02

cdef int[BANDS] STARTS  # of the bands, in steps
for _band in range(1, BANDS):
    STARTS[_band] = int(4 * 2 ** (_band / 2.0))


cdef inline float assumed_rate(int family, int band) noexcept:
    """Hits a turn before there is any evidence: more for the young, and for the often used."""
    cdef float age = (STARTS[band] + STARTS[band + 1]) / (2.0 * TURN)
    return 0.2 * (1 + family / 4.0) / ((age + 0.02) * (age + 1))


cdef inline float corrected(float rate, float weight_hits, Evidence evidence) noexcept:
    """Hits a turn, by the evidence and a belief in `rate` that counts for so many hits."""
    return (evidence.hits + weight_hits) / (evidence.wait / TURN + weight_hits / rate)


cdef inline void add(Evidence* total, Evidence part, float share) noexcept:
    total.hits += part.hits * share
    total.wait += part.wait * share


cdef inline void fade(Evidence* evidence, float factor) noexcept:
    """Stops short of denormal numbers, on which arithmetic is slow."""
    evidence.hits = max(evidence.hits * factor, <float>1e-9)
    evidence.wait = max(evidence.wait * factor, <float>1e-9)


cdef class ReuseTable:
    """Borrows its samples' memory from `arena`, which must outlive it."""

    def __init__(self, Arena arena, uint64_t capacity_blocks):
        cdef int age, kind, band = 0
        self.sample_count = min(4 * FOLLOWED_TURNS * capacity_blocks, <uint64_t>MOST_SAMPLES)
        self.samples = <Sample*>arena.zeros(self.sample_count, sizeof(Sample))
        self.sampled_below = min(
            (<uint64_t>self.sample_count << 32) // (FOLLOWED_TURNS * capacity_blocks), 0xffffffffULL
        )
        for age in range(HORIZON + 1):
            band += age == STARTS[band + 1]
            self.band_of[age] = band
        for kind in range(KINDS):
            self.forecast(kind)

    cdef void used(self, uint64_t hashed, int kind) noexcept:
        """A block is used, and is from now on of this kind. A negative kind is not followed."""
        cdef Sample* sample = self.sample_for(hashed)
        cdef uint16_t fingerprint = hashed >> 32
        if not sample:
            return
        if sample.waiting:
            self.count_wait(sample)
        if sample.waiting and sample.fingerprint == fingerprint:
            self.lasting[sample.kind][self.band_of[sample.counted_age]].hits += 1
            self.recent[sample.kind][self.band_of[sample.counted_age]].hits += 1
            sample.waiting = False
        if kind >= 0:
            sample[0] = Sample(fingerprint, self.now, 0, kind, True)

    cdef void relabel(self, uint64_t hashed, int kind) noexcept:
        cdef Sample* sample = self.sample_for(hashed)
        if sample and sample.fingerprint == <uint16_t>(hashed >> 32):
            sample.kind = kind

    cdef void step(self) noexcept:
        """Advances the clock, and does a small share of the upkeep: a few microseconds of it."""
        cdef int band, kind = self.now % KINDS
        cdef uint32_t _
        self.now += 1
        for _ in range(self.sample_count // SWEEP_STEPS):
            self.next_sample = self.next_sample + 1 if self.next_sample + 1 < self.sample_count else 0
            if self.samples[self.next_sample].waiting:
                self.count_wait(&self.samples[self.next_sample])
        for band in range(BANDS):
            fade(&self.lasting[kind][band], LASTING_FADE)
            fade(&self.recent[kind][band], RECENT_FADE)
        self.forecast(kind)

    cdef Sample* sample_for(self, uint64_t hashed) noexcept:
        if <uint32_t>hashed > self.sampled_below:
            return NULL
        return self.samples + below(mix(hashed), self.sample_count)

    cdef void count_wait(self, Sample* sample) noexcept:
        cdef int age = min(<uint16_t>(self.now - sample.used_at), <uint16_t>HORIZON), band, end
        while sample.counted_age < age:
            band = self.band_of[sample.counted_age]
            end = min(STARTS[band + 1], age)
            self.lasting[sample.kind][band].wait += end - sample.counted_age
            self.recent[sample.kind][band].wait += end - sample.counted_age
            sample.counted_age = end
        sample.waiting = age < HORIZON

    cdef float hit_rate(self, int kind, int band) noexcept:
        """Hits a turn. Where evidence is thin it leans on the next ages, the family, and the assumption."""
        cdef int other, family = kind >> FAMILY_SHIFT
        cdef Evidence shared = Evidence(0, 0), own = self.lasting[kind][band]
        cdef float rate
        for other in range(family << FAMILY_SHIFT, (family + 1) << FAMILY_SHIFT):
            add(&shared, self.lasting[other][band], 1)
        if 1 < band < BANDS - 2:
            add(&own, self.lasting[kind][band - 1], 0.5)
            add(&own, self.lasting[kind][band + 1], 0.5)
        rate = corrected(corrected(assumed_rate(family, band), 1, shared), FAMILY_HITS, own)
        # A recent rise is believed at once. A lull is not: the blocks would be gone when it ends.
        return max(rate, (rate + corrected(rate, LASTING_HITS, self.recent[kind][band])) / 2)

    cdef void forecast(self, int kind) noexcept:
        cdef float[BANDS] hit, stay  # for a block that enters the band: chance of a hit, turns spent in it
        cdef float rate, length, expected
        cdef Outlook* outlooks = self.outlooks[kind]
        cdef int band
        for band in reversed(range(BANDS - 1)):
            rate, length = self.hit_rate(kind, band), (STARTS[band + 1] - STARTS[band]) / <float>TURN
            expected = rate * length
            stay[band] = length * (1 + expected / 2) / (1 + expected + expected * expected / 2)
            hit[band] = min(rate * stay[band], <float>0.999)
            outlooks[band].worth = best_density(hit, stay, band) + RETURN_RATE * (kind >> FAMILY_SHIFT)
            if kind & QUICK and STARTS[band] < GRACE_STEPS:
                # A small new working set hardly moves the clock, and could not wait to be learnt.
                outlooks[band].worth = max(outlooks[band].worth, GRACE_PRICES * self.price)
            outlooks[band].profit = max(
                hit[band] - self.price * stay[band] + (1 - hit[band]) * outlooks[band + 1].profit, <float>0
            )
            outlooks[band].life = length + outlooks[band + 1].life if outlooks[band].profit else 0


cdef float best_density(float* hit, float* stay, int first) noexcept:
    """Hits over time for a block halfway through a band, kept until the age that makes the most of it.

    Looking ahead is what keeps part of a loop that is larger than the cache.
    """
    cdef float hits = hit[first] / 2, turns = stay[first] / 2, unhit = sqrtf(1 - hit[first])
    cdef float best = hits / turns
    cdef int band
    for band in range(first + 1, BANDS - 1):
        if unhit < 1e-6:
            break
        hits += unhit * hit[band]
        turns += unhit * stay[band]
        unhit *= 1 - hit[band]
        best = max(best, hits / turns)
    return best
